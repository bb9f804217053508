//! What the kernel has built on an image: loop devices, mounts, and the files in those.
//!
//! It takes no lock on a file that it attaches or mounts, so its tables are searched.

use std::ffi::OsString;
use std::fs::{self, Metadata};
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::process::Command;

use super::identity::is_same_file;

/// Encryption on a volume manager on a partition of a loop device is four.
const MOST_LAYERS: u32 = 8;

fn sysfs_node(number: u64) -> PathBuf {
    let (major, minor) = (rustix::fs::major(number as _), rustix::fs::minor(number as _));
    format!("/sys/dev/block/{major}:{minor}").into()
}

/// The file that a loop device was attached to.
fn backing_file(node: &Path) -> Option<PathBuf> {
    let mut path = fs::read(node.join("loop/backing_file")).ok()?;
    path.pop_if(|last| *last == b'\n');
    Some(OsString::from_vec(path).into())
}

/// Linux opens such a disk for writing, and refuses only the first write.
pub fn is_write_protected_disk(facts: &Metadata) -> bool {
    if !facts.file_type().is_block_device() {
        return false;
    }
    fs::read(sysfs_node(facts.rdev()).join("ro")).is_ok_and(|flag| flag.starts_with(b"1"))
}

pub fn loop_device_of(image: &Path, facts: &Metadata) -> Option<String> {
    let mut has_nameless_backing = false;
    for device in fs::read_dir("/sys/block").ok()?.flatten() {
        let Some(backing) = backing_file(&device.path()) else { continue };
        match backing.metadata() {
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

/// The source and the directory of each mount, the newest last.
fn mounts() -> Vec<[PathBuf; 2]> {
    let table = fs::read("/proc/self/mounts").unwrap_or_default();
    let parse = |line: &[u8]| {
        let mut fields = line.split(|&byte| byte == b' ').map(unescape);
        Some([fields.next()?, fields.next()?])
    };
    table.split(|&byte| byte == b'\n').filter_map(parse).collect()
}

pub fn mount_point_of(image: &Metadata) -> Option<PathBuf> {
    let is_image = |source: &Path| {
        source.is_absolute() && source.metadata().is_ok_and(|source| is_same_file(&source, image))
    };
    mounts().into_iter().find(|[source, _]| is_image(source)).map(|[_, place]| place)
}

/// The source of the filesystem whose root is at the canonical path `directory`.
#[cfg(feature = "mount")]
pub fn source_mounted_on(directory: &Path) -> Option<String> {
    let [source, _] = mounts().into_iter().rfind(|[_, place]| place == directory)?;
    source.into_os_string().into_string().ok()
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

/// Whether `file` is on a filesystem that `image` holds.
pub fn is_stored_in(file: &Metadata, image: &Metadata) -> bool {
    lies_on(file.dev(), image, MOST_LAYERS)
}

/// Whether the block device `number` is `image`, or is stored in it. Where there is no `/sys`,
/// only the first can be told.
fn lies_on(number: u64, image: &Metadata, layers: u32) -> bool {
    if image.file_type().is_block_device() && image.rdev() == number {
        return true;
    }
    let node = sysfs_node(number);
    let is_image = |path: PathBuf| path.metadata().is_ok_and(|file| is_same_file(&file, image));
    layers > 0
        && (backing_file(&node).is_some_and(is_image)
            || devices_below(&node).into_iter().any(|below| lies_on(below, image, layers - 1)))
}

/// The disk of a partition, and the devices that a mapped one is made of.
fn devices_below(node: &Path) -> Vec<u64> {
    let mut below: Vec<PathBuf> = Vec::new();
    if node.join("partition").exists() {
        below.push(node.join(".."));
    }
    below.extend(
        fs::read_dir(node.join("slaves")).into_iter().flatten().flatten().map(|one| one.path()),
    );
    let number = |node: &PathBuf| {
        let text = fs::read_to_string(node.join("dev")).ok()?;
        let (major, minor) = text.trim().split_once(':')?;
        #[allow(clippy::unnecessary_cast, reason = "the widths differ between systems")]
        Some(rustix::fs::makedev(major.parse().ok()?, minor.parse().ok()?) as u64)
    };
    below.iter().filter_map(number).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_mount_table_is_unescaped() {
        assert_eq!(unescape(br"/my\040card\134\011.img"), Path::new("/my card\\\t.img"));
    }

    /// Needs the right to attach a loop device, and says so where it lacks that.
    #[test]
    fn a_device_that_is_stored_in_the_image_lies_on_it() {
        let [image, other] = [(); 2].map(|()| tempfile::NamedTempFile::new().unwrap());
        image.as_file().set_len(1 << 20).unwrap();
        let facts = |path: &Path| path.metadata().unwrap();
        assert!(!lies_on(facts(image.path()).dev(), &facts(image.path()), MOST_LAYERS));
        let losetup = || Command::new("/sbin/losetup");
        let attached =
            losetup().args(["--find", "--show", "--read-only"]).arg(image.path()).output();
        let Some(attached) = attached.ok().filter(|output| output.status.success()) else {
            return eprintln!("skipped: no loop device could be attached");
        };
        let device = PathBuf::from(String::from_utf8(attached.stdout).unwrap().trim());
        let number = facts(&device).rdev();
        let answers =
            [image.path(), &device, other.path()].map(|it| lies_on(number, &facts(it), 1));
        losetup().arg("--detach").arg(&device).status().unwrap();
        assert_eq!(answers, [true, true, false]);
    }
}
