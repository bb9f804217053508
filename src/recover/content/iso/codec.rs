//! How a frame of video starts, for each codec whose frames can be recognised.

/// The first bytes of a unit. A frame of H.264 or H.265 has one or more units; others have one.
pub type UnitHead = [u8; 8];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum VideoCodec {
    H264,
    H265,
    ProRes,
    MotionJpeg,
    /// MPEG-2 and MPEG-4 part 2.
    Mpeg,
}

impl VideoCodec {
    /// By the name of a track's sample format.
    pub(super) fn named(format: &[u8; 4]) -> Option<Self> {
        Some(match format {
            b"avc1" | b"avc3" => Self::H264,
            b"hvc1" | b"hev1" => Self::H265,
            b"apch" | b"apcn" | b"apcs" | b"apco" | b"ap4h" | b"ap4x" => Self::ProRes,
            b"jpeg" | b"mjpa" => Self::MotionJpeg,
            b"mp4v" | b"m2v1" | [b'x', b'd', ..] | [b'h', b'd', b'v', _] => Self::Mpeg,
            _ => return None,
        })
    }

    pub fn has_nal_units(self) -> bool {
        matches!(self, Self::H264 | Self::H265)
    }

    /// The first byte of every unit that is shorter than 16 MiB.
    pub fn first_byte(self) -> u8 {
        if self == Self::MotionJpeg { 0xFF } else { 0 }
    }

    pub fn starts_unit(self, head: UnitHead) -> bool {
        let has_length = head[..4] != [0; 4];
        match self {
            Self::H264 => has_length && head[4] < 0x80 && head[4] & 0x1F != 0,
            Self::H265 => has_length && head[4] < 0x80 && head[5] & 7 != 0,
            Self::ProRes => has_length && head.ends_with(b"icpf"),
            Self::MotionJpeg => head.starts_with(&[0xFF, 0xD8, 0xFF]),
            Self::Mpeg => matches!(head, [0, 0, 1, 0 | 0x20 | 0xB0..=0xB8, ..]),
        }
    }

    pub fn states_length(self) -> bool {
        !matches!(self, Self::MotionJpeg | Self::Mpeg)
    }

    /// The length of the unit with its head, if the codec states it.
    pub fn stated_len(self, [a, b, c, d, ..]: UnitHead) -> Option<u64> {
        let number = u64::from(u32::from_be_bytes([a, b, c, d]));
        match self {
            Self::H264 | Self::H265 => Some(4 + number),
            Self::ProRes => Some(number),
            Self::MotionJpeg | Self::Mpeg => None,
        }
    }
}
