//! What people bring that is not ours, each with the way forward.

use crate::device::{Device, Span};

/// "`what`; `advice`" reads as a sentence after "this is" or "it holds".
#[derive(Clone, Copy)]
pub struct Foreign {
    what: &'static str,
    advice: &'static str,
}

impl std::fmt::Display for Foreign {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(out, "{}; {}", self.what, self.advice)
    }
}

const CONVERT: &str = "make a raw image with `qemu-img convert -O raw FILE disk.img` and open that";

/// An offset, the bytes there, what they mark, and the advice.
type Mark = (usize, &'static [u8], &'static str, &'static str);

/// Marks that rule out a volume or a partition table.
const MARKS: &[Mark] = &[
    (0, b"QFI\xfb", "a qcow2 virtual disk", CONVERT),
    (0, b"KDMV", "a VMDK virtual disk", CONVERT),
    (0, b"# Disk DescriptorFile", "the descriptor of a VMDK virtual disk", CONVERT),
    (0, b"vhdxfile", "a VHDX virtual disk", CONVERT),
    (0, b"conectix", "a VHD virtual disk", CONVERT),
    (64, b"\x7f\x10\xda\xbe", "a VDI virtual disk", CONVERT),
    (0, b"\x3a\xff\x26\xed", "an Android sparse image", "unpack it with `simg2img FILE disk.img`"),
    (0, b"version https://git-lfs", "a Git LFS pointer", "fetch the image with `git lfs pull`"),
    (4, b"1AY&SY", "a bzip2 file", "unpack it with `bzip2 -dk FILE`"),
    (0, b"7z\xbc\xaf\x27\x1c", "a 7-Zip archive", "unpack it with `7z x FILE`"),
    (257, b"ustar", "a tar archive", "unpack it with `tar -xf FILE`"),
    (0, b"LUKS\xba\xbe", "a LUKS encrypted volume", "unlock it with `cryptsetup open`"),
    (3, b"-FVE-FS-", "a BitLocker encrypted volume", "unlock it with `cryptsetup open`"),
    (3, b"EXFAT   ", "an exFAT volume", "check it with fsck.exfat, from exfatprogs"),
    (3, b"NTFS    ", "an NTFS volume", "check it with chkdsk on Windows, or with ntfsfix"),
];

fn word(bytes: &[u8], at: usize) -> u64 {
    bytes[at..].first_chunk().map_or(0, |&word| u32::from_le_bytes(word).into())
}

/// What the first sector says this is.
pub fn marked(device: &dyn Device) -> Option<Foreign> {
    let head = device.bytes(Span::new(0, 512));
    let found = MARKS.iter().find(|(at, mark, ..)| head[*at..].starts_with(mark));
    found.map(|&(_, _, what, advice)| Foreign { what, advice })
}

/// Whether it starts like a text file, in UTF-8 or UTF-16.
pub fn is_text(device: &dyn Device) -> bool {
    let head = device.bytes(Span::new(0, device.len().min(512)));
    crate::text::is_text(&head)
        || matches!(head[..], [0xFF, 0xFE, _, _, ..] | [0xFE, 0xFF, _, _, ..])
}

/// An ext superblock. It lies past the first sector, so it can outlive its volume.
pub fn ext(device: &dyn Device) -> Option<Foreign> {
    let block = device.bytes(Span::new(1024, 128));
    let (block_shift, blocks_per_group, revision) =
        (word(&block, 24), word(&block, 32), word(&block, 76));
    let is_ext =
        block[56..58] == [0x53, 0xEF] && block_shift <= 6 && blocks_per_group > 0 && revision <= 1;
    is_ext.then_some(Foreign {
        what: "an ext2, ext3 or ext4 volume",
        advice: "check it with e2fsck, and browse it with debugfs",
    })
}

/// ESP-IDF's wear levelling ends its partition with a sector that records the partition's size.
/// A spare sector wanders through the FAT volume before it, which would pass for damage.
pub fn wear_levelled(device: &dyn Device) -> Option<Foreign> {
    const SECTOR: u64 = 4096;
    const LARGEST_FLASH: u64 = 128 << 20;
    let ends_partition = |end: u64| {
        let config = device.bytes(Span::new(end - SECTOR, 16));
        // The dump may have been started after the spare sector.
        [end, end + SECTOR].contains(&word(&config, 4))
            && word(&config, 8) == SECTOR
            && word(&config, 12) == SECTOR
    };
    let sectors = device.len() / SECTOR;
    // Only a dump that ESP-IDF's formatter began is searched for an earlier end.
    let may_run_on = device.len() <= LARGEST_FLASH
        && [3, SECTOR + 3].iter().any(|&at| device.bytes(Span::new(at, 8)) == b"MSDOS5.0");
    let first = if may_run_on { 1 } else { sectors.max(1) };
    (first..=sectors).rev().any(|n| ends_partition(n * SECTOR)).then_some(Foreign {
        what: "an ESP-IDF wear-levelled FAT dump, whose sectors are out of order",
        advice: "read it with ESP-IDF's `fatfsparse.py --wl-layer enabled`, and never repair it \
                 as plain FAT",
    })
}
