//! Partition types: their names, and what they promise about the content.

use super::detected::Detected;
use crate::device::Shared;
use crate::error::{Error, Result};
use crate::format::{self, Options};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Scheme {
    Mbr,
    Gpt,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum PartitionType {
    Mbr(u8),
    /// In the order of the bytes on the disk.
    Gpt([u8; 16]),
}

/// What a type says that its partition holds.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Promise {
    Fat,
    /// FAT, exFAT or NTFS. Such a type is also given to raw and encrypted partitions.
    WindowsVolume,
    NoFilesystem,
    Anything,
}

struct Known {
    name: &'static str,
    /// What [`PartitionType::parse`] takes for it.
    words: &'static [&'static str],
    /// The first is the one that is written.
    mbr: &'static [u8],
    /// As it is printed; 0 if there is none.
    gpt: u128,
    promise: Promise,
}

const fn known(
    name: &'static str,
    words: &'static [&'static str],
    mbr: &'static [u8],
    gpt: u128,
    promise: Promise,
) -> Known {
    Known { name, words, mbr, gpt, promise }
}

const BASIC_DATA: u128 = 0xEBD0A0A2_B9E5_4433_87C0_68B6B72699C7;
const LINUX: u128 = 0x0FC63DAF_8483_4772_8E79_3D69D8477DE4;

#[rustfmt::skip]
const KNOWN: &[Known] = {
    use Promise::{Anything, Fat, NoFilesystem, WindowsVolume};
    &[
        known("basic data", &[], &[], BASIC_DATA, WindowsVolume),
        known("FAT12", &["fat12"], &[0x01, 0x11], BASIC_DATA, Fat),
        known("FAT16", &["fat16"], &[0x0E, 0x04, 0x06, 0x14, 0x16, 0x1E], BASIC_DATA, Fat),
        known("FAT32", &["fat32"], &[0x0C, 0x0B, 0x1B, 0x1C], BASIC_DATA, Fat),
        known("NTFS or exFAT", &["exfat", "ntfs", "data"], &[0x07, 0x17], BASIC_DATA, WindowsVolume),
        known("EFI system", &["efi", "esp", "uefi", "u"], &[0xEF], 0xC12A7328_F81F_11D2_BA4B_00A0C93EC93B, Fat),
        known("Linux", &["linux", "l"], &[0x83], LINUX, Anything),
        known("Linux swap", &["swap", "s"], &[0x82], 0x0657FD6D_A4AB_43C4_84E5_0933C84B4F4F, Anything),
        known("Linux LVM", &["lvm", "v"], &[0x8E], 0xE6D6D379_F507_44C2_A23C_238F2A3DF928, Anything),
        known("Linux RAID", &["raid", "r"], &[0xFD], 0xA19D880F_05FC_4D3B_A006_743F0F84911E, Anything),
        known("Apple HFS+", &["hfs"], &[0xAF], 0x48465300_0000_11AA_AA11_00306543ECAC, Anything),
        known("Apple APFS", &["apfs"], &[0xAF], 0x7C3457EF_0000_11AA_AA11_00306543ECAC, Anything),
        known("Windows recovery", &[], &[0x27], 0xDE94BBA4_06D1_4D40_A16A_BFD50179D6AC, Anything),
        known("Microsoft reserved", &["msr"], &[], 0xE3C9E316_0B5C_4DB8_817D_F92DF00215AE, NoFilesystem),
        known("Windows LDM metadata", &[], &[], 0x5808C8AA_7E8F_42E0_85D2_E1E90434CFB3, NoFilesystem),
        known("BIOS boot", &["bios"], &[], 0x21686148_6449_6E6F_744E_656564454649, NoFilesystem),
        known("PowerPC PReP boot", &[], &[0x41], 0x9E1A2D38_C612_4316_AA26_8B49521E5A8B, NoFilesystem),
        known("ChromeOS kernel", &[], &[], 0xFE3A2A5D_4F32_41A7_B725_ACCC3285A309, NoFilesystem),
        known("FreeBSD boot", &[], &[], 0x83BD6B9D_7F41_11DC_BE0B_001560B84F0F, NoFilesystem),
        known("raw data", &[], &[0xDA], 0, NoFilesystem),
        known("extended", &[], &[0x05, 0x0F, 0x85], 0, NoFilesystem),
    ]
};

/// Turns a GUID as it is printed into its bytes on the disk: three of its groups are little-endian.
pub fn guid_bytes(guid: u128) -> [u8; 16] {
    let mut bytes = guid.to_be_bytes();
    for group in [0..4, 4..6, 6..8] {
        bytes[group].reverse();
    }
    bytes
}

impl Known {
    fn under(&self, scheme: Scheme) -> Option<PartitionType> {
        match scheme {
            Scheme::Mbr => self.mbr.first().map(|&byte| PartitionType::Mbr(byte)),
            Scheme::Gpt => (self.gpt != 0).then(|| PartitionType::Gpt(guid_bytes(self.gpt))),
        }
    }
}

impl PartitionType {
    fn by_word(scheme: Scheme, word: &str) -> Option<Self> {
        KNOWN.iter().find(|known| known.words.contains(&word))?.under(scheme)
    }

    /// The usual type for a format. One that has no type of its own gets Linux's.
    pub fn of_format(scheme: Scheme, format: &str) -> Self {
        Self::by_word(scheme, format).unwrap_or(match scheme {
            Scheme::Mbr => Self::Mbr(0x83),
            Scheme::Gpt => Self::Gpt(guid_bytes(LINUX)),
        })
    }

    /// The usual type for the volume that starts `volume`.
    pub fn of_content(scheme: Scheme, volume: &Shared) -> Self {
        let format = match Detected::of(volume.as_ref()) {
            Detected::Ours(format, _) => {
                let options = Options { may_count: true, ..Options::default() };
                format::open(volume, &options).map_or(format.names[0], |it| it.volume.format)
            }
            Detected::Foreign(foreign) => foreign.partition_type(),
            Detected::Unknown => "linux",
        };
        Self::of_format(scheme, format)
    }

    /// A name such as "efi", an MBR's byte in hexadecimal, or a GUID.
    pub fn parse(scheme: Scheme, text: &str) -> Result<Self> {
        let lower = text.to_ascii_lowercase();
        let digits = lower.trim_start_matches("0x").replace('-', "");
        let number = u128::from_str_radix(&digits, 16).ok().filter(|&number| number != 0);
        let by_number = number.and_then(|number| match scheme {
            Scheme::Mbr => u8::try_from(number).ok().map(Self::Mbr),
            Scheme::Gpt => (digits.len() == 32).then(|| Self::Gpt(guid_bytes(number))),
        });
        match Self::by_word(scheme, &lower).or(by_number) {
            Some(kind) if kind.is_extended() || kind == Self::Mbr(super::mbr::PROTECTIVE) => {
                Err(Error::refused(format!(
                    "type {text} is part of the table, and cannot hold a volume"
                )))
            }
            Some(kind) => Ok(kind),
            None => {
                let usable = KNOWN.iter().filter(|known| known.under(scheme).is_some());
                let words: Vec<_> = usable.filter_map(|it| it.words.first().copied()).collect();
                let number = if scheme == Scheme::Mbr { "a byte such as 0c" } else { "a GUID" };
                Err(Error::refused(format!(
                    "there is no partition type '{text}'; give {number}, or one of {}",
                    words.join(", ")
                )))
            }
        }
    }

    fn known(self) -> Option<&'static Known> {
        KNOWN.iter().find(|known| match self {
            Self::Mbr(byte) => known.mbr.contains(&byte),
            Self::Gpt(_) => known.under(Scheme::Gpt) == Some(self),
        })
    }

    pub(super) fn is_extended(self) -> bool {
        matches!(self, Self::Mbr(0x05 | 0x0F | 0x85))
    }

    pub(super) fn promise(self) -> Promise {
        self.known().map_or(Promise::Anything, |known| known.promise)
    }

    pub(super) fn name(self) -> String {
        match (self.known(), self) {
            (Some(known), _) => known.name.into(),
            (None, Self::Mbr(byte)) => format!("type {byte:#04x}"),
            (None, Self::Gpt(_)) => "other".into(),
        }
    }
}
