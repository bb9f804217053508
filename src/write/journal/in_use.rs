//! Why an image may not be written in place: it is protected, attached or mounted.
//!
//! The kernel takes no lock on a file that it attaches or mounts, so its tables are searched.

use std::ffi::OsString;
use std::fs::{self, Metadata};
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::process::Command;

use super::location::{directory_of, is_protected};
use crate::error::{Error, Hint, Setting};
use crate::text;

/// Why an image cannot be written in place, with the next step.
pub fn why_not_writable(image: &Path, journal: &Path) -> Option<Error> {
    let name = text::host_path(image);
    let refusal = |why: &str| Error::refused(format!("{name} {why}"));
    if is_protected(image) {
        return Some(refusal("is read-only; make it writable").or_hint(Hint::WriteCopy));
    }
    let facts = fs::metadata(image).ok()?;
    if is_write_protected_disk(&facts) {
        let why = "is write-protected; slide its switch or attach it for writing";
        return Some(refusal(why).or_hint(Hint::WriteCopy));
    }
    if let Some(device) = loop_device_of(image, &facts) {
        return Some(refusal(&format!(
            "is attached to {device}; detach it with `losetup -d` first"
        )));
    }
    if let Some(place) = mount_point_of(&facts) {
        let place = text::host_path(&place);
        return Some(refusal(&format!("is mounted on {place}; unmount it first")));
    }
    if is_protected(directory_of(journal)) || is_protected(journal) {
        let journal = text::host_path(journal);
        let error = Error::refused(format!("the place for the journal, {journal}, is read-only"));
        return Some(error.hint(Hint::Change(Setting::Journal)).or_hint(Hint::WriteCopy));
    }
    None
}

/// Linux opens such a disk for writing, and refuses only the first write.
fn is_write_protected_disk(facts: &Metadata) -> bool {
    if !facts.file_type().is_block_device() {
        return false;
    }
    let number = facts.rdev() as _;
    let flag =
        format!("/sys/dev/block/{}:{}/ro", rustix::fs::major(number), rustix::fs::minor(number));
    fs::read(flag).is_ok_and(|flag| flag.starts_with(b"1"))
}

/// By inode, since a hard link or a bind mount gives one file another path.
fn is_same_file(one: &Metadata, other: &Metadata) -> bool {
    if one.file_type().is_block_device() && other.file_type().is_block_device() {
        return one.rdev() == other.rdev();
    }
    (one.dev(), one.ino()) == (other.dev(), other.ino())
}

fn loop_device_of(image: &Path, facts: &Metadata) -> Option<String> {
    let mut has_nameless_backing = false;
    for device in fs::read_dir("/sys/block").ok()?.flatten() {
        let Ok(mut backing) = fs::read(device.path().join("loop/backing_file")) else { continue };
        backing.pop_if(|last| *last == b'\n');
        match fs::metadata(OsString::from_vec(backing)) {
            Ok(backing) if is_same_file(&backing, facts) => {
                return Some(format!("/dev/{}", device.file_name().display()));
            }
            Ok(_) => {}
            Err(_) => has_nameless_backing = true,
        }
    }
    if has_nameless_backing { ask_losetup(image) } else { None }
}

/// The link that a file was attached under may be gone. Its inode is then told only by an ioctl,
/// which safe code cannot make and losetup can.
fn ask_losetup(image: &Path) -> Option<String> {
    let image = std::path::absolute(image).ok()?;
    let options = ["--list", "--noheadings", "--output", "NAME", "--associated"];
    let ask = |program| Command::new(program).args(options).arg(&image).output();
    let answer = ask("/sbin/losetup").or_else(|_| ask("losetup")).ok()?;
    let devices = String::from_utf8(answer.stdout).ok()?;
    devices.split_whitespace().next().map(String::from)
}

fn mount_point_of(image: &Metadata) -> Option<PathBuf> {
    let mounts = fs::read("/proc/self/mounts").ok()?;
    for line in mounts.split(|&byte| byte == b'\n') {
        let mut fields = line.split(|&byte| byte == b' ').map(unescape);
        if let (Some(source), Some(place)) = (fields.next(), fields.next())
            && source.is_absolute()
            && fs::metadata(source).is_ok_and(|source| is_same_file(&source, image))
        {
            return Some(place);
        }
    }
    None
}

/// The mount table writes a space, tab, newline or backslash as `\` and three octal digits.
fn unescape(mut field: &[u8]) -> PathBuf {
    let mut path = Vec::new();
    loop {
        match field {
            [b'\\', high @ b'0'..=b'3', middle @ b'0'..=b'7', low @ b'0'..=b'7', rest @ ..] => {
                path.push((high - b'0') << 6 | (middle - b'0') << 3 | (low - b'0'));
                field = rest;
            }
            [byte, rest @ ..] => {
                path.push(*byte);
                field = rest;
            }
            [] => return OsString::from_vec(path).into(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_mount_table_is_unescaped() {
        assert_eq!(unescape(br"/my\040card\134\011.img"), Path::new("/my card\\\t.img"));
    }
}
