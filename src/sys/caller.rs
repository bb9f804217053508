//! What the program that waits for a FUSE reply is trying to do. The protocol does not say.

use std::path::PathBuf;

/// The old and the new path of the rename that `thread` is waiting in, if both start from the same
/// directory. `None` also where the host does not let us see that.
#[cfg(target_os = "linux")]
pub fn pending_rename(thread: u32) -> Option<[PathBuf; 2]> {
    use nix::libc;

    // It may not have gone to sleep yet.
    let read = || std::fs::read_to_string(format!("/proc/{thread}/syscall")).ok();
    let mut call = read()?;
    for _ in 0..100 {
        if !call.starts_with("running") {
            break;
        }
        std::thread::sleep(std::time::Duration::from_millis(1));
        call = read()?;
    }
    let mut words = call.split_whitespace();
    let number: libc::c_long = words.next()?.parse().ok()?;
    let hexadecimal = |word: &str| u64::from_str_radix(word.strip_prefix("0x")?, 16).ok();
    let arguments: Vec<u64> = words.map_while(hexadecimal).collect();
    let [first, second, third, fourth] = *arguments.first_chunk()?;
    let is_one_directory = first as u32 == third as u32;
    let (old, new) = match number {
        #[cfg(any(target_arch = "x86_64", target_arch = "x86", target_arch = "arm"))]
        libc::SYS_rename => (first, second),
        #[cfg(any(target_arch = "x86_64", target_arch = "x86", target_arch = "arm"))]
        libc::SYS_renameat if is_one_directory => (second, fourth),
        // The libc crate has no name for it there.
        #[cfg(target_arch = "aarch64")]
        38 if is_one_directory => (second, fourth),
        libc::SYS_renameat2 if is_one_directory => (second, fourth),
        _ => return None,
    };
    let memory = std::fs::File::open(format!("/proc/{thread}/mem")).ok()?;
    Some([read_path(&memory, old)?, read_path(&memory, new)?])
}

#[cfg(not(target_os = "linux"))]
pub fn pending_rename(_: u32) -> Option<[PathBuf; 2]> {
    None
}

/// Reads no page after the one in which the string ends. That page could be mapped from the mount,
/// which would then wait for itself.
#[cfg(target_os = "linux")]
fn read_path(memory: &std::fs::File, mut at: u64) -> Option<PathBuf> {
    use super::file::PositionedIo;

    const PAGE: u64 = 4096;
    let mut path = Vec::new();
    // No path is longer than a page.
    for _ in 0..2 {
        let mut rest_of_page = vec![0; (PAGE - at % PAGE) as usize];
        memory.read_exact_at(&mut rest_of_page, at).ok()?;
        at += rest_of_page.len() as u64;
        path.extend(rest_of_page);
        if let Some(end) = path.iter().position(|&byte| byte == 0) {
            return Some(super::name::from_bytes(&path[..end]).into());
        }
    }
    None
}
