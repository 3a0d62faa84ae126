//! The PC tool for update packages.

fn main() -> std::process::ExitCode {
    edify::host::cli::main()
}
