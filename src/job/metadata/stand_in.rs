//! What stands in the copy for data that a finding rests on.

use crate::device::{Device, Shared, Span, used_length};
use crate::model::Units;
use crate::recover::destroyed::{SECTOR, is_erased};
use crate::text;

/// Enough to tell a file's type.
pub const SIGNATURE: u64 = 16;

/// Cuts an image into pieces that are kept or left out as a whole: sectors, counted within each
/// cluster, since the clusters of some formats start anywhere.
#[derive(Clone, Default)]
pub struct Grid {
    /// The data areas, each with its offset in the image and the size of its units.
    areas: Vec<(Span, u64)>,
}

impl Grid {
    pub fn add(&mut self, volume_start: u64, units: Units) {
        if u64::from(units.size) >= SIGNATURE {
            self.areas.push((units.span(units.range).shifted(volume_start), units.size.into()));
        }
    }

    /// The piece that holds `offset`, and whether it starts a cluster.
    pub fn piece_at(&self, offset: u64) -> (Span, bool) {
        let Some(&(area, size)) = self.areas.iter().find(|(area, _)| area.contains(offset)) else {
            return (Span::new(offset, 1).aligned(SECTOR), false);
        };
        let within = (offset - area.start) % size;
        let (unit, skipped) = (offset - within, within / SECTOR * SECTOR);
        (Span::new(unit + skipped, SECTOR.min(size - skipped)), skipped == 0)
    }

    /// `span` cut at the edges of pieces.
    pub fn cut(&self, span: Span) -> impl Iterator<Item = Span> {
        let from = move |at: u64| Span::between(at, self.piece_at(at).0.end()).intersection(span);
        std::iter::successors(from(span.start), move |part| from(part.end()))
    }

    /// The first bytes of the clusters in `span`.
    pub fn signatures(&self, span: Span) -> impl Iterator<Item = Span> {
        self.cut(span).filter_map(|part| {
            let (piece, starts_unit) = self.piece_at(part.start);
            Span::new(piece.start, SIGNATURE).intersection(part).filter(|_| starts_unit)
        })
    }
}

/// An image with made-up bytes. Of each piece it shows only how much is used, and whether that is
/// erased, text or other data, which is all that most checks ask of content.
pub struct Filler {
    pub source: Shared,
    pub grid: Grid,
}

impl Filler {
    fn piece(&self, piece: Span) -> Vec<u8> {
        let mut bytes = self.source.bytes(piece);
        let used = used_length(&bytes);
        let data = &mut bytes[..used];
        if text::is_text(data) {
            data.fill(b'#');
        } else if !is_erased(data) {
            let mut state = piece.start;
            for byte in data {
                state =
                    state.wrapping_mul(0x5851_F42D_4C95_7F2D).wrapping_add(0x1405_7B7E_F767_814F);
                *byte = ((state >> 56) as u8).max(1);
            }
        }
        bytes
    }
}

impl Device for Filler {
    fn len(&self) -> u64 {
        self.source.len()
    }

    fn read(&self, at: u64, buffer: &mut [u8]) {
        for part in self.grid.cut(Span::new(at, buffer.len() as u64)) {
            let (piece, len) = (self.grid.piece_at(part.start).0, part.len as usize);
            let bytes = &self.piece(piece)[(part.start - piece.start) as usize..][..len];
            buffer[(part.start - at) as usize..][..len].copy_from_slice(bytes);
        }
    }
}
