//! The headers of H.264 and H.265: just enough to tell pictures apart, and to put them in order.

use super::bits::{BitCursor, holds};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum VideoCodec {
    H264,
    H265,
}

/// What a NAL unit is to the picture that it belongs to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum UnitRole {
    /// The sequence parameter set. It comes before the slices.
    Sequence,
    Before,
    Slice,
    After,
}

impl VideoCodec {
    /// The role of a unit that starts with these two bytes, if a camera writes such units.
    pub fn role(self, [first, second]: [u8; 2]) -> Option<UnitRole> {
        match self {
            // The upper three bits are a zero, and the unit's importance.
            Self::H264 => match (first >> 5, first & 0x1F) {
                (0..=3, 1) | (1..=3, 5) => Some(UnitRole::Slice),
                (1..=3, 7) => Some(UnitRole::Sequence),
                (0..=3, 6 | 9 | 14) | (1..=3, 8) => Some(UnitRole::Before),
                (0, 10..=12) => Some(UnitRole::After),
                _ => None,
            },
            // Only the base layer.
            Self::H265 if first & 1 == 1 || !(1..=7).contains(&second) => None,
            Self::H265 => match first >> 1 {
                0..=9 | 16..=21 => Some(UnitRole::Slice),
                33 => Some(UnitRole::Sequence),
                32 | 34 | 35 | 39 => Some(UnitRole::Before),
                // Dolby Vision uses the last two.
                36..=38 | 40 | 62 | 63 => Some(UnitRole::After),
                _ => None,
            },
        }
    }

    /// Whether the slice that starts with `unit` is the first of its picture.
    pub fn is_first_slice(self, unit: &[u8]) -> bool {
        unit.get(if self == Self::H264 { 1 } else { 2 }).is_some_and(|&byte| byte >= 0x80)
    }
}

/// What the parameter sets say about the fields of a slice header.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct SliceSyntax {
    pub codec: VideoCodec,
    /// The bits in [`Slice::counter`]. `None` until a sequence parameter set was read.
    pub counter_width: Option<u32>,
    /// The bits in the picture order count, if slices have one.
    pub order_width: Option<u32>,
    has_fields: bool,
    has_colour_planes: bool,
    has_output_flag: bool,
    extra_bits: u32,
}

/// The header of a picture's first slice.
#[derive(Debug, Clone, Copy)]
pub struct Slice {
    /// Its unit header, slice type and parameter set. A camera uses only a few of these.
    pub kind: u32,
    pub is_intra: bool,
    /// It starts the counts again.
    pub is_idr: bool,
    /// The counts of later pictures go on from its own.
    pub is_reference: bool,
    /// 32 bits that start with the frame number (H.264) or the picture order count (H.265).
    pub counter: u32,
    /// The low bits of the picture order count.
    pub order: Option<u32>,
    /// It is half of an interlaced frame.
    pub is_field: bool,
}

/// Without the bytes that the encoder added so that no three bytes look like a start code.
fn unescape(unit: &[u8]) -> Vec<u8> {
    let is_own = |&at: &usize| at < 2 || unit[at - 2..=at] != [0, 0, 3];
    (0..unit.len()).filter(is_own).map(|at| unit[at]).collect()
}

impl SliceSyntax {
    pub fn unknown(codec: VideoCodec) -> Self {
        let (counter_width, order_width, has_fields, has_colour_planes) = Default::default();
        let (has_output_flag, extra_bits) = Default::default();
        Self {
            codec,
            counter_width,
            order_width,
            has_fields,
            has_colour_planes,
            has_output_flag,
            extra_bits,
        }
    }

    /// Takes in `unit`, if it is a parameter set that can be read.
    pub fn learn(&mut self, unit: &[u8]) {
        let bytes = unescape(unit);
        let bits = &mut BitCursor::new(&bytes);
        let learnt = match self.codec {
            VideoCodec::H264 => match bits.read(8).map(|header| header & 0x1F) {
                Some(7) => self.with_h264_sequence(bits),
                _ => None,
            },
            VideoCodec::H265 => match bits.read(16).map(|header| header >> 9) {
                Some(33) => self.with_h265_sequence(bits),
                Some(34) => self.with_h265_picture(bits),
                _ => None,
            },
        };
        *self = learnt.unwrap_or(*self);
    }

    fn with_h264_sequence(mut self, bits: &mut BitCursor) -> Option<Self> {
        let profile = bits.read(8)?;
        bits.skip(16)?;
        bits.golomb_up_to(31)?;
        if !matches!(profile, 66 | 77 | 88) {
            let is_444 = bits.golomb_up_to(3)? == 3;
            self.has_colour_planes = is_444 && bits.flag()?;
            bits.golomb_up_to(6)?;
            bits.golomb_up_to(6)?;
            bits.skip(1)?;
            if bits.flag()? {
                skip_scaling_lists(bits, if is_444 { 12 } else { 8 })?;
            }
        }
        self.counter_width = Some(bits.golomb_up_to(12)? + 4);
        self.order_width = None;
        match bits.golomb_up_to(2)? {
            0 => self.order_width = Some(bits.golomb_up_to(12)? + 4),
            1 => {
                bits.skip(1)?;
                bits.golomb()?;
                bits.golomb()?;
                for _ in 0..bits.golomb_up_to(255)? {
                    bits.golomb()?;
                }
            }
            _ => {}
        }
        // The number of reference frames, a flag, the width and the height.
        bits.golomb_up_to(16)?;
        bits.skip(1)?;
        bits.golomb()?;
        bits.golomb()?;
        self.has_fields = !bits.flag()?;
        Some(self)
    }

    fn with_h265_sequence(mut self, bits: &mut BitCursor) -> Option<Self> {
        const PROFILE: u32 = 88;
        const LEVEL: u32 = 8;
        bits.skip(4)?;
        let sub_layers = bits.read(3)?;
        bits.skip(1 + PROFILE + LEVEL)?;
        let mut rest = if sub_layers > 0 { 2 * (8 - sub_layers) } else { 0 };
        for _ in 0..sub_layers {
            rest += PROFILE * bits.read(1)? + LEVEL * bits.read(1)?;
        }
        bits.skip(rest)?;
        bits.golomb_up_to(15)?;
        self.has_colour_planes = bits.golomb_up_to(3)? == 3 && bits.flag()?;
        bits.golomb()?;
        bits.golomb()?;
        // The four margins, if there are any, and the two bit depths.
        for _ in 0..4 * bits.read(1)? + 2 {
            bits.golomb()?;
        }
        self.order_width = Some(bits.golomb_up_to(12)? + 4);
        self.counter_width = self.order_width;
        Some(self)
    }

    fn with_h265_picture(mut self, bits: &mut BitCursor) -> Option<Self> {
        bits.golomb_up_to(63)?;
        bits.golomb_up_to(15)?;
        bits.skip(1)?;
        self.has_output_flag = bits.flag()?;
        self.extra_bits = bits.read(3)?;
        Some(self)
    }

    /// Reads the header at the start of `unit`, if that is the first slice of a picture.
    pub fn first_slice(&self, unit: &[u8]) -> Option<Slice> {
        holds(self.codec.is_first_slice(unit))?;
        let bytes = unescape(unit);
        let bits = &mut BitCursor::new(&bytes);
        match self.codec {
            VideoCodec::H264 => self.h264_slice(bits),
            VideoCodec::H265 => self.h265_slice(bits),
        }
    }

    fn h264_slice(&self, bits: &mut BitCursor) -> Option<Slice> {
        let header = bits.read(8)?;
        bits.skip(1)?;
        let (slice_type, parameters) = (bits.golomb_up_to(9)?, bits.golomb_up_to(255)?);
        bits.skip(2 * u32::from(self.has_colour_planes))?;
        let (is_idr, is_intra, counter) = (header & 0x1F == 5, slice_type % 5 == 2, bits.peek());
        let frame_number = bits.read(self.counter_width.unwrap_or(4))?;
        holds(slice_type % 5 <= 2 && (!is_idr || is_intra && frame_number == 0))?;
        let is_field = self.has_fields && bits.flag()?;
        let mut order = None;
        if let Some(width) = self.order_width {
            bits.skip(is_field.into())?;
            if is_idr {
                bits.golomb()?;
            }
            order = Some(bits.read(width)?);
        }
        let kind = header << 16 | slice_type << 8 | parameters;
        Some(Slice {
            kind,
            is_intra,
            is_idr,
            is_reference: header >= 0x20,
            counter,
            order,
            is_field,
        })
    }

    fn h265_slice(&self, bits: &mut BitCursor) -> Option<Slice> {
        let header = bits.read(16)?;
        let (unit_type, is_lowest_layer) = (header >> 9, header & 7 == 1);
        let (is_intra, is_idr) = (unit_type >= 16, matches!(unit_type, 19 | 20));
        bits.skip(1 + u32::from(is_intra))?;
        let parameters = bits.golomb_up_to(63)?;
        bits.skip(self.extra_bits)?;
        let slice_type = bits.golomb_up_to(2)?;
        holds(!is_intra || slice_type == 2)?;
        bits.skip(u32::from(self.has_output_flag) + 2 * u32::from(self.has_colour_planes))?;
        let counter = if is_idr { 0 } else { bits.peek() };
        Some(Slice {
            kind: header << 16 | slice_type << 8 | parameters,
            is_intra,
            is_idr,
            is_reference: is_lowest_layer && (is_intra || matches!(unit_type, 1 | 3 | 5)),
            counter,
            order: self.order_width.map(|width| counter >> (32 - width)),
            is_field: false,
        })
    }

    /// A bit for each width that the counter may have.
    pub fn possible_widths(&self) -> u32 {
        self.counter_width.map_or((4..=16).map(|width| 1 << width).sum(), |width| 1 << width)
    }

    /// Those of `widths` with which `next` counts on from `previous`. Without a parameter set, the
    /// first few pictures leave only the true width.
    pub fn widths_counting_on(&self, widths: u32, previous: &Slice, next: &Slice) -> u32 {
        /// No encoder shows a picture further from the one that it stored before it.
        const MOST_REORDERING: u32 = 20;
        let counts_on = |&width: &u32| {
            let number = |slice: &Slice| slice.counter >> (32 - width);
            let step = number(next).wrapping_sub(number(previous)) % (1 << width);
            // The two bits after the frame number say "a field" and "the bottom one".
            let field = |slice: &Slice| slice.counter << width >> 30;
            let are_one_frame = matches!((field(previous), field(next)), (2, 3) | (3, 2));
            match self.codec {
                _ if next.is_idr => true,
                VideoCodec::H264 => {
                    step == u32::from(previous.is_reference) || step == 0 && are_one_frame
                }
                VideoCodec::H265 => (1..=MOST_REORDERING).contains(&step.min((1 << width) - step)),
            }
        };
        (4..=16).filter(|width| widths >> width & 1 == 1).filter(counts_on).map(|it| 1 << it).sum()
    }
}

fn skip_scaling_lists(bits: &mut BitCursor, count: u32) -> Option<()> {
    for list in 0..count {
        if !bits.flag()? {
            continue;
        }
        let mut scale = 8_u8;
        for _ in 0..if list < 6 { 16 } else { 64 } {
            let code = bits.golomb_up_to(256)?;
            let step = code.div_ceil(2) as u8;
            scale = if code % 2 == 1 { scale.wrapping_add(step) } else { scale.wrapping_sub(step) };
            if scale == 0 {
                break;
            }
        }
    }
    Some(())
}
