//! The program that recovery unpacks from a package and runs.

fn main() -> std::process::ExitCode {
    edify::install::run_as_updater(&edify::builtins::Functions::default())
}
