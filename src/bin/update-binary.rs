//! The program that recovery unpacks from a package and runs.

#[global_allocator]
static ALLOCATOR: edify::device::Recycling = edify::device::Recycling;

fn main() -> std::process::ExitCode {
    edify::install::run_as_updater(&edify::builtins::Functions::default())
}
