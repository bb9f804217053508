//! One scan: as many blocks as the frame has, and not a byte more (annexes F and G).

use std::ops::RangeInclusive;

use super::bits::Bits;
use super::huffman::{END_OF_BLOCK, HuffmanTable};
use super::marker::{FIRST_RESTART, LAST_RESTART, marker_at, skip_spare_bytes};
use super::trailer;
use crate::device::Span;
use crate::recover::content::reader::{Checked, FileReader, require};

const PROGRESSIVE: u8 = 0xC2;
/// A progressive picture needs eight bytes a block here. This allows 130 megapixels.
const MOST_PROGRESSIVE_BLOCKS: u64 = 2 << 20;

struct Component {
    id: u8,
    /// Blocks across and down in one MCU.
    sampling: (u64, u64),
    has_scan: bool,
    /// For each block of a progressive picture, which coefficients are not zero so far.
    nonzero: Vec<u64>,
}

pub struct Frame {
    marker: u8,
    size: (u64, u64),
    components: Vec<Component>,
}

impl Frame {
    pub fn parse(marker: u8, header: &[u8]) -> Option<Self> {
        let (&[_, height1, height0, width1, width0, count], rest) = header.split_first_chunk()?;
        let size = |high, low| u64::from(u16::from_be_bytes([high, low]));
        let mut components = Vec::new();
        for &[id, sampling, _] in rest.as_chunks().0 {
            let sampling = (u64::from(sampling >> 4), u64::from(sampling & 15));
            if !(1..=4).contains(&sampling.0) || !(1..=4).contains(&sampling.1) {
                return None;
            }
            components.push(Component { id, sampling, has_scan: false, nonzero: Vec::new() });
        }
        let is_valid = (1..=4).contains(&count) && components.len() == usize::from(count);
        let size = (size(width1, width0), size(height1, height0));
        is_valid.then_some(Self { marker, size, components })
    }

    /// Whether every component has had a scan.
    pub fn is_covered(&self) -> bool {
        self.components.iter().all(|component| component.has_scan)
    }

    /// How many blocks a component with this sampling has. For (1, 1), that is the count of MCUs.
    fn blocks(&self, (across, down): (u64, u64)) -> u64 {
        let most = |of: fn(&Component) -> u64| self.components.iter().map(of).max().unwrap_or(1);
        let (widest, tallest) = (most(|one| one.sampling.0), most(|one| one.sampling.1));
        (self.size.0 * across).div_ceil(8 * widest) * (self.size.1 * down).div_ceil(8 * tallest)
    }
}

/// What a scan holds of each block.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Coding {
    Sequential,
    FirstDc,
    RefinedDc,
    FirstAc,
    RefinedAc,
    /// Lossless or arithmetic coding, tables that are kept elsewhere, or a height stated later.
    Uncounted,
}

pub struct JpegScan<'a> {
    coding: Coding,
    band: RangeInclusive<u32>,
    mcus: u64,
    /// The DC and AC table of each block of an MCU.
    blocks: Vec<[Option<&'a HuffmanTable>; 2]>,
    nonzero: &'a mut [u64],
    /// How many more blocks have no new coefficient in this band.
    empty_blocks: u64,
}

impl<'a> JpegScan<'a> {
    pub fn parse(
        header: &[u8],
        frame: &'a mut Frame,
        tables: &'a [Option<Box<HuffmanTable>>; 8],
    ) -> Option<Self> {
        let (members, &[first, last, precision]) = header.get(1..)?.split_last_chunk()?;
        let members: &[[u8; 2]] = members.as_chunks().0;
        let mut coding = match (frame.marker, first, precision >> 4) {
            _ if frame.size.1 == 0 || tables.iter().all(Option::is_none) => Coding::Uncounted,
            (..PROGRESSIVE, _, _) => Coding::Sequential,
            (PROGRESSIVE, 0, 0) => Coding::FirstDc,
            (PROGRESSIVE, 0, _) => Coding::RefinedDc,
            (PROGRESSIVE, _, 0) => Coding::FirstAc,
            (PROGRESSIVE, _, _) => Coding::RefinedAc,
            _ => Coding::Uncounted,
        };
        let is_ac = matches!(coding, Coding::FirstAc | Coding::RefinedAc);
        if !(1..=4).contains(&members.len()) || is_ac && (members.len() > 1 || last > 63) {
            return None;
        }
        let (mut blocks, mut index) = (Vec::new(), 0);
        for (place, &[id, choice]) in members.iter().enumerate() {
            // Some encoders give every component one id, so the search starts after the last.
            let from = if place == 0 { 0 } else { index + 1 };
            index = from + frame.components[from..].iter().position(|one| one.id == id)?;
            let component = &mut frame.components[index];
            if is_ac && !component.has_scan {
                return None;
            }
            component.has_scan = true;
            let pair = [choice >> 4 & 3, 4 | choice & 3].map(|n| tables[usize::from(n)].as_deref());
            let (across, down) = if members.len() > 1 { component.sampling } else { (1, 1) };
            blocks.extend(std::iter::repeat_n(pair, (across * down) as usize));
        }
        let sampling = if members.len() > 1 { (1, 1) } else { frame.components[index].sampling };
        let mcus = frame.blocks(sampling);
        let nonzero = &mut frame.components[index].nonzero;
        if is_ac && mcus > MOST_PROGRESSIVE_BLOCKS {
            coding = Coding::Uncounted;
        } else if is_ac {
            nonzero.resize(mcus as usize, 0);
        }
        let band = u32::from(first)..=u32::from(last);
        Some(Self { coding, band, mcus, blocks, nonzero, empty_blocks: 0 })
    }

    /// Returns where the data from `start` on ends, and whether it is exactly the scan's blocks.
    pub fn walk(
        mut self,
        reader: &mut FileReader,
        start: u64,
        interval: u64,
    ) -> Checked<(u64, bool)> {
        let mut bits = Bits::new(start, self.cannot_have_zero_sector());
        if self.coding == Coding::Uncounted {
            return Ok((skip_uncounted(reader, &mut bits)?, false));
        }
        let interval = if interval == 0 { self.mcus } else { interval };
        let (mut done, mut is_exact, mut data_end) = (0, true, start);
        for restart in (FIRST_RESTART..=LAST_RESTART).cycle() {
            let end = (done + interval).min(self.mcus);
            self.empty_blocks = 0;
            for mcu in done..end {
                self.mcu(reader, &mut bits, mcu).ok_or_else(|| bits.fault(reader.len()))?;
            }
            done = end;
            data_end = bits.offset();
            if done == self.mcus && trailer::samsung_data(reader, data_end).is_some() {
                break;
            }
            let (next, is_padding) = skip_spare_bytes(reader, data_end)?;
            is_exact &= is_padding;
            let (marker, after) = marker_at(reader, next)?;
            data_end = next;
            if marker == restart {
                reader.good = after;
                bits.restart_at(after);
                data_end = after;
            }
            if done == self.mcus {
                break;
            }
            require(marker == restart, after)?;
        }
        if is_exact {
            reader.vouch(Span::between(start, data_end));
        } else {
            reader.suspect(data_end);
        }
        Ok((data_end, is_exact))
    }

    /// Zeros decode as one code over and over. That is a plain area if the code ends every block,
    /// and otherwise a pattern that no picture has for a whole sector.
    fn cannot_have_zero_sector(&self) -> bool {
        let ends_block =
            |table: &HuffmanTable| table.code(0).is_some_and(|c| c.advance == END_OF_BLOCK);
        self.coding == Coding::Sequential
            && !self.blocks.iter().all(|[_, ac]| ac.is_some_and(ends_block))
    }

    #[inline]
    fn mcu(&mut self, reader: &mut FileReader, bits: &mut Bits, mcu: u64) -> Option<()> {
        for index in 0..self.blocks.len() {
            let [dc, ac] = self.blocks[index];
            bits.prepare(reader);
            match self.coding {
                Coding::Sequential => sequential_block(bits, dc?, ac?)?,
                Coding::FirstDc => bits.position += usize::from(dc?.code(bits.window())?.skip),
                Coding::RefinedDc => bits.position += 1,
                Coding::FirstAc => self.first_ac(bits, ac?, mcu as usize)?,
                Coding::RefinedAc => self.refined_ac(bits, ac?, mcu as usize)?,
                Coding::Uncounted => {}
            }
            if bits.has_overrun() {
                return None;
            }
        }
        Some(())
    }

    /// G.1.2.2.
    fn first_ac(&mut self, bits: &mut Bits, table: &HuffmanTable, block: usize) -> Option<()> {
        let mut index = *self.band.start();
        while self.empty_blocks == 0 && index <= *self.band.end() {
            let code = table.code(bits.window())?;
            bits.position += usize::from(code.skip);
            let zeros = code.symbol >> 4;
            if code.advance == END_OF_BLOCK {
                self.empty_blocks = (1 << zeros) + bits.take(zeros);
                break;
            }
            index += u32::from(zeros);
            if index > *self.band.end() {
                return None;
            }
            self.nonzero[block] |= u64::from(code.symbol & 15 != 0) << index;
            index += 1;
        }
        self.empty_blocks = self.empty_blocks.saturating_sub(1);
        Some(())
    }

    /// G.1.2.3. Each coefficient that was already nonzero takes one bit as it is passed.
    fn refined_ac(&mut self, bits: &mut Bits, table: &HuffmanTable, block: usize) -> Option<()> {
        let nonzero = &mut self.nonzero[block];
        let mut ahead =
            u64::MAX.checked_shl(*self.band.start())? & u64::MAX >> (63 - self.band.end());
        while self.empty_blocks == 0 && ahead != 0 {
            let code = table.code(bits.window()).filter(|code| code.symbol & 15 <= 1)?;
            bits.position += usize::from(code.skip);
            let zeros = code.symbol >> 4;
            if code.advance == END_OF_BLOCK {
                self.empty_blocks = (1 << zeros) + bits.take(zeros);
                break;
            }
            let mut vacant = ahead & !*nonzero;
            for _ in 0..zeros {
                vacant &= vacant.wrapping_sub(1);
            }
            if vacant == 0 {
                return None;
            }
            let target = 1u64 << vacant.trailing_zeros();
            bits.position += (ahead & *nonzero & (target - 1)).count_ones() as usize;
            ahead &= !(target | (target - 1));
            if code.symbol & 15 == 1 {
                *nonzero |= target;
            }
        }
        bits.position += (ahead & *nonzero).count_ones() as usize;
        self.empty_blocks = self.empty_blocks.saturating_sub(1);
        Some(())
    }
}

/// F.2.2. Nearly all the time that a rescue takes is spent here.
#[inline]
fn sequential_block(bits: &mut Bits, dc: &HuffmanTable, ac: &HuffmanTable) -> Option<()> {
    // Of a window's 57 bits, a code and its value may need 31.
    const SPARE: u32 = 57 - 31;
    let mut window = bits.window();
    let mut used = u32::from(dc.code(window)?.skip);
    window <<= used;
    let mut index = 1;
    while index < 64 {
        if used > SPARE {
            bits.position += used as usize;
            (window, used) = (bits.window(), 0);
        }
        let code = ac.code(window)?;
        window <<= code.skip;
        used += u32::from(code.skip);
        index += u32::from(code.advance);
    }
    bits.position += used as usize;
    (index == 64 || index >= END_OF_BLOCK.into()).then_some(())
}

/// Returns where the first marker that is not a restart is.
fn skip_uncounted(reader: &mut FileReader, bits: &mut Bits) -> Checked<u64> {
    loop {
        bits.skip_to_end(reader)?;
        let (marker, after) = marker_at(reader, bits.next)?;
        if !(FIRST_RESTART..=LAST_RESTART).contains(&marker) {
            return Ok(bits.next);
        }
        bits.restart_at(after);
    }
}
