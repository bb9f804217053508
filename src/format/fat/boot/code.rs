//! What the code in a boot sector does, as far as a change of the volume's type must know.

use crate::device::all_zero;
use crate::format::fat::layout::{bpb, identity, identity_at};

/// Where a boot sector that doubles as an MBR has its disk identifier and its partitions.
pub const TABLE_AT: usize = 440;
/// int 13h: the BIOS call that reads a disk.
const READ_DISK: [u8; 2] = [0xCD, 0x13];
/// The calls that print, wait for a key, and try another disk.
const MESSAGE_CALLS: [[u8; 2]; 3] = [[0xCD, 0x10], [0xCD, 0x16], [0xCD, 0x19]];
/// mkfs.fat's code starts so: `push cs; pop ds; mov si, message`. Its message follows 29 bytes in.
const MKFS_START: [u8; 5] = [0x0E, 0x1F, 0xBE, 0x5B, 0x7C];
const MKFS_MESSAGE: usize = 29;
/// mformat's code starts so. It only passes control to the active partition.
const MFORMAT_START: [u8; 14] =
    [0xFA, 0x31, 0xC0, 0x8E, 0xD8, 0x8E, 0xC0, 0xFC, 0xB9, 0x00, 0x01, 0xBE, 0x00, 0x7C];
/// The files that the code of Windows and DOS loads: as the code has each name, and as a path does.
const LOADERS: [(&[u8], &[u8]); 6] = [
    (b"BOOTMGR    ", b"BOOTMGR"),
    (b"NTLDR      ", b"NTLDR"),
    (b"IO      SYS", b"IO.SYS"),
    (b"WINBOOT SYS", b"WINBOOT.SYS"),
    (b"IBMBIO  COM", b"IBMBIO.COM"),
    (b"KERNEL  SYS", b"KERNEL.SYS"),
];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum BootCode {
    /// There is none, or it is a formatter's and starts no system from this volume.
    Idle,
    /// It does not call the BIOS to read the disk, so it cannot depend on the FAT.
    Unknown,
    Loader,
}

fn has(code: &[u8], bytes: &[u8]) -> bool {
    code.windows(bytes.len()).any(|window| window == bytes)
}

fn code_at(is_fat32: bool) -> usize {
    identity_at(is_fat32) + identity::SIZE
}

/// mkfs.fat's code with its message, if that is all that a FAT12 or FAT16 boot sector has.
fn mkfs_code(boot: &[u8]) -> Option<&[u8]> {
    let code = &boot[code_at(false)..TABLE_AT];
    let len = MKFS_MESSAGE + code[MKFS_MESSAGE..].iter().position(|&byte| byte == 0)?;
    (code.starts_with(&MKFS_START) && all_zero(&code[len..])).then(|| &code[..len])
}

impl BootCode {
    /// `has_file` says whether the root directory has a file of this name.
    pub fn of(boot: &[u8], is_fat32: bool, has_file: impl Fn(&[u8]) -> bool) -> Self {
        let code = &boot[code_at(is_fat32)..bpb::MARK.at];
        let mut named = LOADERS.iter().filter(|(stored, _)| has(code, stored)).peekable();
        if named.peek().is_some() {
            return if named.any(|(_, name)| has_file(name)) { Self::Loader } else { Self::Idle };
        }
        if code.starts_with(&MFORMAT_START) {
            return Self::Idle;
        }
        if has(code, &READ_DISK) {
            return Self::Loader;
        }
        let before_table = &boot[code_at(is_fat32)..TABLE_AT];
        let is_idle = if code.starts_with(&MKFS_START) {
            mkfs_code(boot).is_some()
        } else {
            // Four bytes can only halt, or ask for another disk.
            all_zero(&before_table[4..]) || MESSAGE_CALLS.iter().all(|call| has(code, call))
        };
        if is_idle { Self::Idle } else { Self::Unknown }
    }
}

/// Moves mkfs.fat's code and message from a FAT12 or FAT16 boot sector to their place in FAT32's.
/// Returns whether `old` had them.
pub fn carry_message_over(old: &[u8], new: &mut [u8]) -> bool {
    let room = &mut new[code_at(true)..TABLE_AT - 1];
    let Some(code) = mkfs_code(old).filter(|code| code.len() <= room.len()) else { return false };
    room[..code.len()].copy_from_slice(code);
    // The low byte of the message's address.
    room[3] += (code_at(true) - code_at(false)) as u8;
    true
}
