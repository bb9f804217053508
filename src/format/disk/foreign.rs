//! Formats that we recognise but do not read, each with advice on what to use.

use crate::device::source::wear_levelling;
use crate::device::{Device, Span};

/// "`what`; `advice`" reads as a sentence after "this is" or "it holds".
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Foreign {
    what: &'static str,
    advice: &'static str,
}

impl Foreign {
    pub fn what(self) -> &'static str {
        self.what
    }

    /// Whether its description has this name in it.
    pub fn is(self, name: &str) -> bool {
        self.what.contains(name)
    }

    /// The word for the partition type that it usually has.
    pub fn partition_type(self) -> &'static str {
        let types = [
            ("NTFS", "ntfs"),
            ("BitLocker", "ntfs"),
            ("UDF", "data"),
            ("swap", "swap"),
            ("LVM", "lvm"),
            ("RAID", "raid"),
            ("HFS+", "hfs"),
            ("APFS", "apfs"),
        ];
        types.iter().find(|(name, _)| self.is(name)).map_or("linux", |&(_, word)| word)
    }
}

impl std::fmt::Display for Foreign {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(out, "{}; {}", self.what, self.advice)
    }
}

const CONVERT: &str = "make a raw image with `qemu-img convert -O raw FILE disk.img` and open that";

const MOUNT: &str = "mount it, or check it with its own tools";

pub const ISO_9660: Foreign = Foreign {
    what: "an ISO 9660 filesystem",
    advice: "mount it, or unpack it with `bsdtar -xf FILE`",
};

const SWAP: Foreign = Foreign { what: "a Linux swap area", advice: "it holds no files" };

const BITLOCKER: Foreign = Foreign {
    what: "a BitLocker encrypted volume",
    advice: "unlock it with `cryptsetup open --type bitlk`, or on Windows",
};

/// BitLocker To Go starts with a small FAT32 volume, whose one large file covers the encrypted
/// data. Its boot sector has one of these GUIDs: the second if only the used space is encrypted.
const TO_GO_AT: usize = 424;
const TO_GO: &[u8] = b"\x3b\xd6\x67\x49\x29\x2e\xd8\x4a\x83\x99\xf6\xa3\x39\xe3\xd0\x01";
const TO_GO_PARTLY: &[u8] = b"\x3b\x4d\xa8\x92\x80\xdd\x0e\x4d\x9e\x4e\xb1\xe3\x28\x4e\xae\xd8";
const TO_GO_IN_BACKUP: usize = 6 * 512 + TO_GO_AT;

/// An offset, the bytes there, what they mark, and the advice.
type Signature = (usize, &'static [u8], &'static str, &'static str);

/// Marks in the first sector of what hides its files until it is unpacked or unlocked.
const WRAPPERS: &[Signature] = &[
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
    (3, b"-FVE-FS-", BITLOCKER.what, BITLOCKER.advice),
    (TO_GO_AT, TO_GO, BITLOCKER.what, BITLOCKER.advice),
    (TO_GO_AT, TO_GO_PARTLY, BITLOCKER.what, BITLOCKER.advice),
];

/// Marks in the first sector of other filesystems.
const MARKS: &[Signature] = &[
    (3, b"NTFS    ", "an NTFS volume", "check it with chkdsk on Windows, or with ntfsfix"),
    (0, b"hsqs", "a squashfs volume", "unpack it with `unsquashfs FILE`"),
    (0, b"\x45\x3d\xcd\x28", "a cramfs volume", "check it with fsck.cramfs"),
    (0, b"-rom1fs-", "a romfs volume", MOUNT),
    (0, b"XFSB", "an XFS volume", "check it with xfs_repair"),
    (0, b"UBI#\x01", "a UBI image", "attach it with ubiattach"),
    (8, b"littlefs", "a littlefs volume", MOUNT),
    (32, b"NXSB", "an APFS container", "check it with fsck_apfs on macOS"),
];

/// Marks past the first sector. They can outlive their volume, so a partition table outweighs them.
const MARKS_FURTHER_IN: &[Signature] = &[
    (512, b"LABELONE", "an LVM physical volume", "activate it with `vgchange -ay`"),
    (1024, b"\x10\x20\xf5\xf2", "an F2FS volume", "check it with fsck.f2fs"),
    (1024, b"\xe2\xe1\xf5\xe0", "an EROFS volume", "check it with fsck.erofs"),
    (1024, b"H+\0\x04", "an HFS+ volume", "check it with fsck.hfsplus"),
    (1024, b"HX\0\x05", "an HFS+ volume", "check it with fsck.hfsplus"),
    (TO_GO_IN_BACKUP, TO_GO, BITLOCKER.what, BITLOCKER.advice),
    (TO_GO_IN_BACKUP, TO_GO_PARTLY, BITLOCKER.what, BITLOCKER.advice),
    (4096, b"\xfc\x4e\x2b\xa9", "a member of a Linux RAID", "assemble it with mdadm"),
    (32768, b"\x01CD001", ISO_9660.what, ISO_9660.advice),
    (32768, b"\0BEA01", "a UDF volume", MOUNT),
    (65600, b"_BHRfS_M", "a btrfs volume", "check it with `btrfs check`"),
];

fn word(bytes: &[u8], at: usize) -> u64 {
    bytes[at..].first_chunk().map_or(0, |&word| u32::from_le_bytes(word).into())
}

/// What the first sector says this is. That rules out a volume or a partition table.
pub fn in_first_sector(device: &dyn Device) -> Option<Foreign> {
    wrapper(device).or_else(|| first_among(MARKS, device))
}

/// The virtual disk, archive or encrypted volume that this is, if any.
pub fn wrapper(device: &dyn Device) -> Option<Foreign> {
    first_among(WRAPPERS, device)
}

fn first_among(marks: &[Signature], device: &dyn Device) -> Option<Foreign> {
    let head = device.bytes(Span::new(0, 512));
    let found = marks.iter().find(|(at, mark, ..)| head[*at..].starts_with(mark));
    found.map(|&(_, _, what, advice)| Foreign { what, advice })
}

/// Whether it starts like a text file, in UTF-8 or UTF-16.
pub fn is_text(device: &dyn Device) -> bool {
    let head = device.bytes(Span::new(0, device.len().min(512)));
    crate::text::is_text(&head)
        || matches!(head[..], [0xFF, 0xFE, _, _, ..] | [0xFE, 0xFF, _, _, ..])
}

/// What a header past the first sector says this is.
pub fn further_in(device: &dyn Device) -> Option<Foreign> {
    let is_there = |&&(at, mark, ..): &&Signature| {
        device.bytes(Span::new(at as u64, mark.len() as u64)) == mark
    };
    let found = MARKS_FURTHER_IN.iter().find(is_there);
    found
        .map(|&(_, _, what, advice)| Foreign { what, advice })
        .or_else(|| swap(device))
        .or_else(|| ext(device))
}

fn swap(device: &dyn Device) -> Option<Foreign> {
    swap_page(device).map(|_| SWAP)
}

/// A swap area's mark ends the first page of memory, whose size depends on the machine. Hibernation changes it.
pub fn swap_page(device: &dyn Device) -> Option<u64> {
    let marks: [&[u8]; 3] = [b"SWAPSPACE2", b"SWAP-SPACE", b"S1SUSPEND\0"];
    let ends_page =
        |&size: &u64| marks.contains(&device.bytes(Span::new(size - 10, 10)).as_slice());
    [4096, 8192, 16384, 65536].into_iter().find(ends_page)
}

/// Its magic number has only 16 bits, so three more fields must make sense.
fn ext(device: &dyn Device) -> Option<Foreign> {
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

/// What may start with a FAT boot sector that looks sound, and still must not be taken for FAT.
pub fn passing_for_fat(device: &dyn Device) -> Option<Foreign> {
    // `source` has unwrapped any image that is exactly one such partition.
    if wear_levelling::find(device).is_some() {
        return Some(Foreign {
            what: "an ESP-IDF wear-levelled FAT partition, whose sectors are out of order",
            advice: "copy exactly that partition to a file of its own, and open that",
        });
    }
    if in_first_sector(device) == Some(BITLOCKER) {
        return Some(BITLOCKER);
    }
    // On a whole disk mkswap keeps the old boot sector, and erases only its signatures.
    let is_signed = device.bytes(Span::new(510, 2)) == [0x55, 0xAA];
    if is_signed { None } else { swap(device) }
}
