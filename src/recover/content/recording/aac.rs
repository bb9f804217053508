//! The length of an AAC frame.
//!
//! In an MP4, a frame has no header and no length: only the index knows where it ends. So every
//! code in it is read, up to its end mark. Other data almost never gets that far. This is the
//! syntax of AAC-LC, which HE-AAC extends inside fill elements.

use super::aac_tables::{Bands, CODEBOOKS, RATE_INDICES, bands};
use super::bits::{BitCursor, holds};

/// The standard allows 6144 bits for each channel.
const MOST_BYTES_PER_CHANNEL: u64 = 768;
const ESCAPE_BOOK: u32 = 11;
const SCALE_FACTOR_BOOK: u32 = 12;
const NOISE_BOOK: u32 = 13;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Aac {
    rate_index: u32,
    channels: u32,
}

/// How a channel's frame is divided.
#[derive(Clone, Copy)]
struct Windows {
    is_short: bool,
    /// Where each band that is used ends.
    band_ends: &'static [u16],
    /// How many windows each group has. The unused groups at the end have none.
    groups: [u8; 8],
}

impl Aac {
    /// Reads an AudioSpecificConfig.
    pub fn of_config(config: &[u8]) -> Option<Self> {
        const LOW_COMPLEXITY: u32 = 2;
        let bits = &mut BitCursor::new(config);
        let (mut object_type, rate_index, layout) = (bits.read(5)?, bits.read(4)?, bits.read(4)?);
        if matches!(object_type, 5 | 29) {
            bits.skip(4)?;
            object_type = bits.read(5)?;
        }
        let has_short_frames = bits.flag()?;
        holds(object_type == LOW_COMPLEXITY && !has_short_frames && (1..=7).contains(&layout))?;
        bands(rate_index).map(|_| Self { rate_index, channels: layout + u32::from(layout == 7) })
    }

    /// The settings to try when no reference gives them.
    pub fn usual() -> impl Iterator<Item = Self> {
        let of_rate = |rate_index| [2, 1, 6].map(|channels| Self { rate_index, channels });
        RATE_INDICES.into_iter().flat_map(of_rate)
    }

    pub fn longest_frame(self) -> u64 {
        // Some encoders go over the limit.
        2 * MOST_BYTES_PER_CHANNEL * u64::from(self.channels)
    }

    /// Whether a frame usually starts with this byte. It saves time in a search.
    pub fn could_start(self, byte: u8) -> bool {
        byte & 0xFE == if self.channels == 2 { 0x20 } else { 0 }
    }

    /// The length of the frame at the start of `bytes`.
    pub fn frame_len(self, bytes: &[u8]) -> Option<u64> {
        let (bits, bands) = (&mut BitCursor::new(bytes), bands(self.rate_index)?);
        let mut channels = 0;
        loop {
            match bits.read(3)? {
                // One channel, or that of the low frequencies.
                0 | 3 => {
                    holds(bits.read(4)? < self.channels)?;
                    skip_channel(bits, &bands, None)?;
                    channels += 1;
                }
                1 => {
                    holds(bits.read(4)? < self.channels - 1)?;
                    skip_pair(bits, &bands)?;
                    channels += 2;
                }
                4 => skip_data(bits)?,
                6 => skip_fill(bits)?,
                7 => break,
                _ => return None,
            }
            holds(channels <= self.channels)?;
        }
        holds(channels == self.channels && bits.align()? == 0)?;
        Some(bits.bytes_read() as u64)
    }
}

impl Windows {
    fn read(bits: &mut BitCursor, bands: &Bands) -> Option<Self> {
        holds(!bits.flag()?)?;
        let is_short = bits.read(2)? == 2;
        bits.skip(1)?;
        let mut groups = [1, 0, 0, 0, 0, 0, 0, 0];
        let band_ends;
        if is_short {
            band_ends = bands.short.get(..bits.read(4)? as usize)?;
            let mut group = 0;
            for _ in 1..8 {
                group += usize::from(!bits.flag()?);
                groups[group] += 1;
            }
        } else {
            band_ends = bands.long.get(..bits.read(6)? as usize)?;
            let has_predictor = bits.flag()?;
            holds(!has_predictor)?;
        }
        Some(Self { is_short, band_ends, groups })
    }

    fn groups(&self) -> impl Iterator<Item = u32> {
        self.groups.into_iter().take_while(|&windows| windows > 0).map(u32::from)
    }

    fn band_start(&self, band: usize) -> u32 {
        band.checked_sub(1).map_or(0, |before| self.band_ends[before].into())
    }
}

fn skip_pair(bits: &mut BitCursor, bands: &Bands) -> Option<()> {
    let mut shared = None;
    if bits.flag()? {
        let windows = Windows::read(bits, bands)?;
        // Which bands are coded as sum and difference: none, those with a flag, or all.
        match bits.read(2)? {
            1 => bits.skip((windows.groups().count() * windows.band_ends.len()) as u32)?,
            3 => return None,
            _ => {}
        }
        shared = Some(windows);
    }
    skip_channel(bits, bands, shared)?;
    skip_channel(bits, bands, shared)
}

/// Bands in a row that share a codebook.
struct Section {
    book: u32,
    bands: u32,
    values: u32,
}

fn skip_channel(bits: &mut BitCursor, bands: &Bands, shared: Option<Windows>) -> Option<()> {
    bits.skip(8)?;
    let windows = shared.or_else(|| Windows::read(bits, bands))?;
    let sections = read_sections(bits, &windows)?;
    let mut has_noise = false;
    for section in sections.iter().filter(|section| section.book != 0) {
        for _ in 0..section.bands {
            if section.book == NOISE_BOOK && !has_noise {
                has_noise = true;
                bits.skip(9)?;
            } else {
                read_code(bits, SCALE_FACTOR_BOOK)?;
            }
        }
    }
    let has_pulses = bits.flag()?;
    if has_pulses {
        holds(!windows.is_short)?;
        let pulses = bits.read(2)? + 1;
        bits.skip(6 + 9 * pulses)?;
    }
    if bits.flag()? {
        skip_noise_shaping(bits, windows.is_short)?;
    }
    let has_gain_control = bits.flag()?;
    holds(!has_gain_control)?;
    for section in sections.iter().filter(|section| (1..=ESCAPE_BOOK).contains(&section.book)) {
        skip_values(bits, section)?;
    }
    Some(())
}

fn read_sections(bits: &mut BitCursor, windows: &Windows) -> Option<Vec<Section>> {
    let width = if windows.is_short { 3 } else { 5 };
    let mut sections = Vec::new();
    for group in windows.groups() {
        let mut band = 0;
        while band < windows.band_ends.len() {
            let (book, mut bands) = (bits.read(4)?, 0);
            loop {
                let step = bits.read(width)?;
                bands += step;
                if step != (1 << width) - 1 {
                    break;
                }
            }
            let end = band + bands as usize;
            holds(book != SCALE_FACTOR_BOOK && bands > 0 && end <= windows.band_ends.len())?;
            let values = group * (windows.band_start(end) - windows.band_start(band));
            sections.push(Section { book, bands, values });
            band = end;
        }
    }
    Some(sections)
}

fn skip_noise_shaping(bits: &mut BitCursor, is_short: bool) -> Option<()> {
    let (windows, [count, length, order]) = if is_short { (8, [1, 4, 3]) } else { (1, [2, 6, 5]) };
    for _ in 0..windows {
        let filters = bits.read(count)?;
        let resolution = if filters > 0 { 3 + bits.read(1)? } else { 0 };
        for _ in 0..filters {
            bits.skip(length)?;
            let coefficients = bits.read(order)?;
            if coefficients > 0 {
                bits.skip(1)?;
                let width = resolution - bits.read(1)?;
                bits.skip(coefficients * width)?;
            }
        }
    }
    Some(())
}

fn skip_values(bits: &mut BitCursor, section: &Section) -> Option<()> {
    let values_per_code = if section.book < 5 { 4 } else { 2 };
    for _ in 0..section.values / values_per_code {
        let digit = read_code(bits, section.book)?;
        let (signs, escapes) =
            if section.book == ESCAPE_BOOK { (digit % 3, digit / 3) } else { (digit, 0) };
        bits.skip(signs)?;
        for _ in 0..escapes {
            let ones = bits.peek().leading_ones();
            holds(ones <= 8)?;
            bits.skip(2 * ones + 5)?;
        }
    }
    Some(())
}

/// Reads one code, and returns its digit in [`CODEBOOKS`].
fn read_code(bits: &mut BitCursor, book: u32) -> Option<u32> {
    let (counts, digits) = CODEBOOKS[book as usize - 1];
    let (ahead, mut first_code, mut first_index) = (bits.peek(), 0, 0);
    for (len, &count) in (1..).zip(counts) {
        let place = (ahead >> (32 - len)) - first_code;
        if place < u32::from(count) {
            bits.skip(len)?;
            let digit = digits.as_bytes().get((first_index + place) as usize);
            return Some(digit.map_or(0, |digit| u32::from(digit - b'0')));
        }
        first_code = (first_code + u32::from(count)) << 1;
        first_index += u32::from(count);
    }
    None
}

fn skip_data(bits: &mut BitCursor) -> Option<()> {
    bits.skip(4)?;
    let (is_aligned, mut len) = (bits.flag()?, bits.read(8)?);
    if len == 255 {
        len += bits.read(8)?;
    }
    if is_aligned {
        bits.align()?;
    }
    bits.skip(8 * len)
}

fn skip_fill(bits: &mut BitCursor) -> Option<()> {
    let mut len = bits.read(4)?;
    if len == 15 {
        len = 14 + bits.read(8)?;
    }
    bits.skip(8 * len)
}
