//! What the kernel has built on an image: loop devices, mounts, and the files in those.
//!
//! It takes no lock on a file that it attaches or mounts, so its tables are searched.

use std::ffi::OsString;
use std::fs::{self, Metadata};
use std::io;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::sys::disk::Removable;
use crate::sys::identity::FileId;
use crate::sys::in_use::Obstacle;

/// Encryption on a volume manager on a partition of a loop device is four.
const MOST_LAYERS: u32 = 8;

pub fn obstacle_to_writing(image: &Path) -> Option<Obstacle> {
    let facts = image.metadata().ok()?;
    if is_write_protected_disk(&facts) {
        return Some(Obstacle::WriteProtected);
    }
    if let Some(device) = loop_device_of(image, &facts) {
        return Some(Obstacle::Attached { device, detach: "losetup -d" });
    }
    mount_point_of(&facts).map(Obstacle::Mounted)
}

pub fn removable() -> Vec<Removable> {
    removable_in(Path::new("/sys/block"))
}

fn removable_in(sysfs: &Path) -> Vec<Removable> {
    let describe = |entry: fs::DirEntry| {
        let node = entry.path();
        let read = |name| Some(fs::read_to_string(node.join(name)).ok()?.trim().to_owned());
        // A card in a board's own slot, and most USB disks, do not call themselves removable.
        let is_on_usb = node.canonicalize().ok()?.to_string_lossy().contains("/usb");
        let is_card = read("device/type").is_some_and(|kind| kind == "SD");
        let is_removable = is_on_usb || is_card || read("removable")? == "1";
        // Always in units of 512 bytes. An empty slot has none.
        let size = read("size")?.parse::<u64>().ok()?.checked_mul(512)?;
        let words = ["device/vendor", "device/model", "device/name"].into_iter().filter_map(read);
        let model = words.collect::<Vec<_>>().join(" ").trim().to_owned();
        let path = Path::new("/dev").join(entry.file_name());
        (is_removable && size > 0).then_some(Removable { path, size, model })
    };
    let entries = fs::read_dir(sysfs).into_iter().flatten().flatten();
    let mut disks: Vec<_> = entries.filter_map(describe).collect();
    disks.sort_by(|one, other| one.path.cmp(&other.path));
    disks
}

/// A seek has told it already.
pub fn listed_size(_: &Path) -> Option<u64> {
    None
}

/// Two device files are the same if they stand for one disk.
fn is_same_file(one: &Metadata, other: &Metadata) -> bool {
    if one.file_type().is_block_device() && other.file_type().is_block_device() {
        return one.rdev() == other.rdev();
    }
    FileId::in_metadata(one) == FileId::in_metadata(other)
}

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
fn is_write_protected_disk(facts: &Metadata) -> bool {
    if !facts.file_type().is_block_device() {
        return false;
    }
    fs::read(sysfs_node(facts.rdev()).join("ro")).is_ok_and(|flag| flag.starts_with(b"1"))
}

fn loop_device_of(image: &Path, facts: &Metadata) -> Option<String> {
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

fn mount_point_of(image: &Metadata) -> Option<PathBuf> {
    let is_image = |source: &Path| {
        source.is_absolute() && source.metadata().is_ok_and(|source| is_same_file(&source, image))
    };
    mounts().into_iter().find(|[source, _]| is_image(source)).map(|[_, place]| place)
}

/// The source of the filesystem whose root is at the canonical path `directory`.
#[cfg(fuse)]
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

pub fn is_stored_in(directory: &Path, image: &Path) -> io::Result<bool> {
    let number = directory.metadata()?.dev();
    Ok(image.metadata().is_ok_and(|image| lies_on(number, &image, MOST_LAYERS)))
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

    #[test]
    fn cards_and_sticks_are_removable_but_empty_slots_and_fixed_disks_are_not() {
        let sysfs = tempfile::tempdir().unwrap();
        for (disk, removable, size, key, value) in [
            ("sda", "0", "900", "model", "Fixed"),
            ("sdb", "1", "8", "model", "Card Reader  "),
            ("sdc", "1", "0", "model", "Card Reader  "),
            ("mmcblk0", "0", "4", "type", "SD"),
        ] {
            let node = sysfs.path().join(disk);
            fs::create_dir_all(node.join("device")).unwrap();
            fs::write(node.join("removable"), format!("{removable}\n")).unwrap();
            fs::write(node.join("size"), format!("{size}\n")).unwrap();
            fs::write(node.join("device").join(key), format!("{value}\n")).unwrap();
        }
        let due = [("/dev/mmcblk0", 2048, ""), ("/dev/sdb", 4096, "Card Reader")]
            .map(|(path, size, model)| Removable { path: path.into(), size, model: model.into() });
        assert_eq!(removable_in(sysfs.path()), due);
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
