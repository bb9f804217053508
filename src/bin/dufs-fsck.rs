//! The `dufs-fsck` command.

fn main() -> std::process::ExitCode {
    dufs_tools::commands::fsck()
}
