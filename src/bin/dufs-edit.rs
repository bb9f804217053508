//! The `dufs-edit` command.

fn main() -> std::process::ExitCode {
    dufs_tools::commands::edit()
}
