//! One picture of an MP4's data: NAL units in a row, each after its length in four bytes.

use super::bits::holds;
use super::old_data::is_quiet_sound;
use super::slice::{Slice, SliceSyntax, UnitRole};
use crate::device::{Span, all_zero, used_length};
use crate::recover::content::reader::FileReader;

/// Only a slice is longer than this.
const LONGEST_OTHER_UNIT: u64 = 1 << 20;
/// The first byte of a length is taken to be zero.
const LONGEST_SLICE: u64 = 1 << 24;
const MOST_UNITS: usize = 1024;
/// Enough for the part of a slice header that is read.
const UNIT_HEAD: u64 = 48;
const LONGEST_PARAMETERS: u64 = 1024;

#[derive(Debug, Clone, Copy)]
pub struct Picture {
    /// It may reach past the end of the file.
    pub span: Span,
    pub slice: Slice,
    /// Its first slice, without the length.
    pub slice_data: Span,
    /// The sequence parameter set, if it carries one.
    pub sequence: Option<Span>,
    /// As its own parameter sets leave it.
    pub syntax: SliceSyntax,
}

struct NalUnit {
    role: UnitRole,
    body: Span,
    head: Vec<u8>,
}

impl NalUnit {
    fn at(reader: &mut FileReader, syntax: &SliceSyntax, at: u64) -> Option<Self> {
        // Counted as read, so that a search through many false starts uses up its limit.
        reader.cost += UNIT_HEAD;
        let body = Span::new(at + 4, reader.big(at, 4).ok()?);
        holds((1..LONGEST_SLICE).contains(&body.len))?;
        let head = reader.up_to(body.start, body.len.min(UNIT_HEAD));
        let role = syntax.codec.role([*head.first()?, head.get(1).copied().unwrap_or(0)])?;
        holds(role == UnitRole::Slice || body.len < LONGEST_OTHER_UNIT)?;
        // No unit holds 00 00 00, 00 00 01 or 00 00 02, as quiet sound often does. But phones pad
        // a unit with zeros.
        let forbidden = head.windows(3).position(|bytes| matches!(bytes, [0, 0, 0..=2]));
        holds(forbidden.is_none_or(|from| from >= 2 && all_zero(&head[from..])))?;
        let used = &head[..used_length(head)];
        holds(role == UnitRole::After || !is_quiet_sound(used))?;
        Some(Self { role, body, head: head.to_vec() })
    }
}

impl Picture {
    /// The picture that starts exactly at `start`, if its headers can be read.
    pub fn at(reader: &mut FileReader, mut syntax: SliceSyntax, start: u64) -> Option<Self> {
        let (mut first, mut sequence) = (NalUnit::at(reader, &syntax, start)?, None);
        for _ in 0..MOST_UNITS {
            if !matches!(first.role, UnitRole::Before | UnitRole::Sequence) {
                break;
            }
            if first.role == UnitRole::Sequence {
                sequence = Some(first.body);
            }
            syntax.learn(reader.up_to(first.body.start, first.body.len.min(LONGEST_PARAMETERS)));
            first = NalUnit::at(reader, &syntax, first.body.end())?;
        }
        holds(first.role == UnitRole::Slice)?;
        let slice = syntax.first_slice(&first.head)?;
        let is_its_own = |unit: &NalUnit| {
            let is_further_slice =
                unit.head[0] == first.head[0] && !syntax.codec.is_first_slice(&unit.head);
            unit.role == UnitRole::After || is_further_slice
        };
        let mut end = first.body.end();
        for _ in 0..MOST_UNITS {
            let Some(unit) = NalUnit::at(reader, &syntax, end).filter(is_its_own) else { break };
            end = unit.body.end();
        }
        Some(Self {
            span: Span::between(start, end),
            slice,
            slice_data: first.body,
            sequence,
            syntax,
        })
    }

    /// The first picture that starts within `starts`.
    pub fn find(reader: &mut FileReader, syntax: SliceSyntax, starts: Span) -> Option<Self> {
        const PROBE: usize = 6;
        let could_start = |bytes: &[u8]| {
            bytes[0] == 0
                && syntax.codec.role([bytes[4], bytes[5]]).is_some_and(|it| it != UnitRole::After)
        };
        let mut at = starts.start;
        while at < starts.end() {
            let bytes = reader.at_least(at, PROBE as u64).ok()?;
            let count = ((bytes.len() + 1 - PROBE) as u64).min(starts.end() - at);
            let Some(index) = bytes.windows(PROBE).take(count as usize).position(could_start)
            else {
                at += count;
                continue;
            };
            at += index as u64;
            if let Some(picture) = Self::at(reader, syntax, at) {
                return Some(picture);
            }
            at += 1;
        }
        None
    }
}
