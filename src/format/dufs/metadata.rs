//! Which bytes of a DUFS volume are metadata, and where the names are among them.

use super::describe::Dufs;
use super::layout::{header, list_slot, record};
use crate::device::{Overlay, Span};
use crate::format::sift::{directories, filled_parts, rewrite, sift, spans_of};
use crate::format::{Analysis, Scrambler};

impl Dufs {
    pub(super) fn structures(&self, analysis: &Analysis) -> Vec<Span> {
        let lists = directories(analysis).flat_map(|dir| spans_of(analysis, dir));
        let is_number = |word: &[u8]| list_slot::CHILD.get32(word) <= self.geometry.count;
        let mut kept = sift(analysis.device.as_ref(), lists, list_slot::SIZE as u64, is_number);
        kept.extend(analysis.volume.regions.iter().map(|region| region.span));
        kept
    }

    pub(super) fn scramble(&self, image: &mut Overlay, scrambler: &Scrambler) {
        rewrite(image, &[Span::new(0, header::SIZE as u64)], |bytes| {
            scrambler.utf16_fields([bytes].into_iter(), &[header::NAME]);
        });
        for part in
            filled_parts(image.base().as_ref(), self.geometry.records(), record::SIZE as u64)
        {
            rewrite(image, &[part], |bytes| {
                for one in bytes.chunks_exact_mut(record::SIZE) {
                    scrambler.utf16_fields([one].into_iter(), &[record::NAME]);
                }
            });
        }
    }
}
