//! The `dedupfs` program.

fn main() -> std::process::ExitCode {
    dedupfs::cli::main()
}
