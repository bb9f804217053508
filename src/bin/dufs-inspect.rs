//! The `dufs-inspect` command.

fn main() -> std::process::ExitCode {
    dufs_tools::commands::inspect()
}
