//! A device plus changes that exist only in memory.
//!
//! A copy records where its bytes come from instead of holding them, so an overlay that moves
//! gigabytes stays small, and a file can be shown to be unchanged without reading it.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use super::{Device, Memory, Shared, Span, WriteLimit, read_slice};
use crate::error::Result;

/// Literal pieces stop growing here, which keeps splitting one cheap.
const MAX_LITERAL: usize = 32 << 10;

#[derive(Clone)]
enum OverlayPart {
    Literal(Vec<u8>),
    Zeros(u64),
    Borrowed(Shared, Span),
}

impl OverlayPart {
    fn len(&self) -> u64 {
        match self {
            Self::Literal(bytes) => bytes.len() as u64,
            Self::Zeros(len) | Self::Borrowed(_, Span { len, .. }) => *len,
        }
    }

    fn part(&self, skip: u64, len: u64) -> Self {
        match self {
            Self::Literal(bytes) => Self::Literal(bytes[skip as usize..][..len as usize].to_vec()),
            Self::Zeros(_) => Self::Zeros(len),
            Self::Borrowed(source, span) => {
                Self::Borrowed(source.clone(), Span::new(span.start + skip, len))
            }
        }
    }

    fn read(&self, skip: u64, buffer: &mut [u8]) {
        match self {
            Self::Literal(bytes) => read_slice(bytes, skip, buffer),
            Self::Zeros(_) => buffer.fill(0),
            Self::Borrowed(source, span) => source.read(span.start + skip, buffer),
        }
    }
}

/// Content lifted from a device or an overlay, unaffected by later changes to the overlay.
#[derive(Clone, Default)]
pub struct Clip(Vec<OverlayPart>);

impl Clip {
    pub fn of(source: &Shared, span: Span) -> Self {
        Self(vec![OverlayPart::Borrowed(source.clone(), span)])
    }

    pub fn append(&mut self, more: Clip) {
        self.0.extend(more.0);
    }
}

#[derive(Clone)]
pub struct Overlay {
    base: Shared,
    pieces: BTreeMap<u64, OverlayPart>,
    len: u64,
    touched: Option<Vec<Span>>,
}

impl Overlay {
    pub fn new(base: Shared) -> Self {
        Self { len: base.len(), base, pieces: BTreeMap::new(), touched: None }
    }

    /// An overlay of `len` zeros on nothing.
    pub fn blank(len: u64) -> Self {
        let mut blank = Self::new(Arc::new(Memory(Vec::new())));
        blank.set_len(len);
        blank
    }

    pub fn base(&self) -> &Shared {
        &self.base
    }

    pub fn set_len(&mut self, len: u64) {
        if len < self.len {
            self.clear(Span::between(len, self.len));
        } else if self.len < self.base.len() {
            // What an earlier cut removed must not show through again.
            self.zero(Span::between(self.len, len.min(self.base.len())));
        }
        self.len = len;
    }

    /// Like every change, this lengthens the overlay if it has to.
    pub fn write(&mut self, at: u64, bytes: &[u8]) {
        let span = Span::new(at, bytes.len() as u64);
        if bytes.is_empty() {
            return;
        }
        self.note(span);
        if let Some((&start, OverlayPart::Literal(held))) = self.pieces.range_mut(..=at).next_back()
            && span.end() - start <= held.len() as u64
        {
            return held[(at - start) as usize..][..bytes.len()].copy_from_slice(bytes);
        }
        self.clear(span);
        if let Some((&start, OverlayPart::Literal(held))) = self.pieces.range_mut(..at).next_back()
            && start + held.len() as u64 == at
            && held.len() + bytes.len() <= MAX_LITERAL
        {
            return held.extend_from_slice(bytes);
        }
        for (n, part) in bytes.chunks(MAX_LITERAL).enumerate() {
            self.pieces.insert(at + (n * MAX_LITERAL) as u64, OverlayPart::Literal(part.to_vec()));
        }
    }

    pub fn zero(&mut self, span: Span) {
        self.put(span.start, OverlayPart::Zeros(span.len));
    }

    /// Writes `count` entries of `N` bytes. A long table is computed when it is read, so memory
    /// does not grow with the length of a chain.
    pub fn write_table<const N: usize>(
        &mut self,
        at: u64,
        count: u32,
        entry: impl Fn(u32) -> [u8; N] + Send + Sync + 'static,
    ) {
        if count <= 1024 {
            return self.write(at, (0..count).map(entry).collect::<Vec<_>>().as_flattened());
        }
        let table: Shared = Arc::new(ComputedTable { count, entry });
        self.paste(at, Clip::of(&table, Span::new(0, table.len())));
    }

    pub fn cut(&self, span: Span) -> Clip {
        let lift = |(part, piece): (Span, Option<(u64, &OverlayPart)>)| match piece {
            Some((skip, piece)) => piece.part(skip, part.len),
            None if part.start >= self.len => OverlayPart::Zeros(part.len),
            None => OverlayPart::Borrowed(self.base.clone(), part),
        };
        Clip(self.parts(span).into_iter().map(lift).collect())
    }

    pub fn paste(&mut self, mut at: u64, clip: Clip) {
        for piece in clip.0 {
            let len = piece.len();
            self.put(at, piece);
            at += len;
        }
    }

    pub fn copy(&mut self, from: Span, to: u64) {
        self.paste(to, self.cut(from));
    }

    pub fn has_changes(&self) -> bool {
        !self.pieces.is_empty()
    }

    /// The spans that differ from the base, or may; `true` marks one that is known to be zeros.
    pub fn changes(&self) -> Vec<(Span, bool)> {
        let mut changes: Vec<(Span, bool)> = Vec::new();
        for (&start, piece) in &self.pieces {
            let zeros = matches!(piece, OverlayPart::Zeros(_));
            match changes.last_mut() {
                Some((last, kind)) if last.end() == start && *kind == zeros => {
                    last.len += piece.len();
                }
                _ => changes.push((Span::new(start, piece.len()), zeros)),
            }
        }
        changes
    }

    /// Whether `span` is, by construction, the base's bytes at `origin`.
    pub fn mirrors(&self, span: Span, origin: u64) -> bool {
        self.parts(span).into_iter().all(|(part, piece)| {
            let wanted = origin + (part.start - span.start);
            match piece {
                None => part.start == wanted && part.end() <= self.len,
                Some((skip, OverlayPart::Borrowed(source, from))) => {
                    Arc::ptr_eq(source, &self.base) && from.start + skip == wanted
                }
                Some(_) => false,
            }
        })
    }

    /// Drops the changes, once the base has them.
    pub fn forget(&mut self) {
        self.pieces.clear();
    }

    /// Starts a list of the spans that are written, and returns the one before it.
    pub fn take_touched(&mut self) -> Vec<Span> {
        self.touched.replace(Vec::new()).unwrap_or_default()
    }

    /// Whether something that was copied in from another device could not be read.
    pub fn source_failed(&self) -> bool {
        // A source may be an overlay itself, and many pieces share one, so each is asked once.
        let mut asked = HashSet::new();
        for piece in self.pieces.values() {
            if let OverlayPart::Borrowed(source, span) = piece {
                let is_new = asked.insert(Arc::as_ptr(source).cast::<()>());
                if is_new && source.has_failed_source()
                    || source.unreadable().iter().any(|bad| bad.intersection(*span).is_some())
                {
                    return true;
                }
            }
        }
        self.base.has_failed_source()
    }

    fn note(&mut self, span: Span) {
        if span.end() > self.len {
            self.set_len(span.end());
        }
        if let Some(touched) = &mut self.touched {
            touched.push(span);
        }
    }

    fn put(&mut self, at: u64, piece: OverlayPart) {
        let span = Span::new(at, piece.len());
        if span.len == 0 {
            return;
        }
        if span.end() > self.len && at <= self.len {
            self.len = span.end();
        }
        self.note(span);
        self.clear(span);
        self.pieces.insert(at, piece);
    }

    /// Removes the pieces in `span`, keeping what sticks out on either side.
    fn clear(&mut self, span: Span) {
        while let Some((&start, last)) = self.pieces.range(..span.end()).next_back()
            && start + last.len() > span.start
            && let Some(piece) = self.pieces.remove(&start)
        {
            let end = start + piece.len();
            if end > span.end() {
                self.pieces.insert(span.end(), piece.part(span.end() - start, end - span.end()));
            }
            if start < span.start {
                self.pieces.insert(start, piece.part(0, span.start - start));
            }
        }
    }

    /// `span` cut into the parts that one piece (with the offset into it) or the base supplies.
    fn parts(&self, span: Span) -> Vec<(Span, Option<(u64, &OverlayPart)>)> {
        let first = self.pieces.range(..=span.start).next_back().map_or(span.start, |(&at, _)| at);
        let mut parts = Vec::new();
        let mut at = span.start;
        for (&start, piece) in self.pieces.range(first..span.end()) {
            if let Some(part) = Span::new(start, piece.len()).intersection(span) {
                parts.push((Span::between(at, part.start), None));
                parts.push((part, Some((part.start - start, piece))));
                at = part.end();
            }
        }
        let inside = self.len.clamp(at, span.end());
        parts
            .extend([(Span::between(at, inside), None), (Span::between(inside, span.end()), None)]);
        parts.retain(|(part, _)| part.len > 0);
        parts
    }
}

impl Device for Overlay {
    fn len(&self) -> u64 {
        self.len
    }

    fn read(&self, at: u64, buffer: &mut [u8]) {
        if at >= self.len {
            return buffer.fill(0);
        }
        for (part, piece) in self.parts(Span::new(at, buffer.len() as u64)) {
            let out = &mut buffer[(part.start - at) as usize..][..part.len as usize];
            match piece {
                Some((skip, piece)) => piece.read(skip, out),
                None if part.start >= self.len => out.fill(0),
                None => self.base.read(part.start, out),
            }
        }
    }

    fn next_data(&self, mut at: u64) -> Option<Span> {
        while at < self.len {
            let covering = self.pieces.range(..=at).next_back();
            match covering.filter(|(start, piece)| **start + piece.len() > at) {
                Some((start, OverlayPart::Zeros(len))) => at = start + len,
                Some((start, piece)) => return Some(Span::between(at, start + piece.len())),
                None => {
                    let end = self.pieces.range(at..).next().map_or(self.len, |(&next, _)| next);
                    // Asking a file for its holes costs more than reading a short gap.
                    let gap = Span::between(at, end);
                    if gap.len < 4096 && at < self.base.len() {
                        return Some(gap);
                    }
                    match self.base.next_data(at).and_then(|data| data.intersection(gap)) {
                        None => at = end,
                        found => return found,
                    }
                }
            }
        }
        None
    }

    fn require_present(&self) -> Result<()> {
        self.base.require_present()
    }

    fn why_missing(&self, at: u64) -> Option<String> {
        self.base.why_missing(at)
    }

    fn unreadable(&self) -> Vec<Span> {
        self.base.unreadable()
    }

    fn has_failed_source(&self) -> bool {
        self.source_failed()
    }

    fn write_limit(&self) -> WriteLimit {
        self.base.write_limit()
    }
}

struct ComputedTable<F> {
    count: u32,
    entry: F,
}

impl<const N: usize, F: Fn(u32) -> [u8; N] + Send + Sync> Device for ComputedTable<F> {
    fn len(&self) -> u64 {
        u64::from(self.count) * N as u64
    }

    fn read(&self, at: u64, buffer: &mut [u8]) {
        let width = N as u64;
        let end = (at + buffer.len() as u64).div_ceil(width).min(self.count.into());
        let entries: Vec<_> = (at / width..end).map(|n| (self.entry)(n as u32)).collect();
        read_slice(entries.as_flattened(), at % width, buffer);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Where `usize` has 32 bits, the distance between the two would pass for 0.
    #[test]
    fn a_write_4_gib_after_another_does_not_land_on_it() {
        let mut overlay = Overlay::blank(5 << 30);
        let places = [100, 100 + (4 << 30)];
        overlay.write(places[0], b"near");
        overlay.write(places[1], b"far!");
        assert_eq!(places.map(|at| overlay.bytes(Span::new(at, 4))), [b"near", b"far!"]);
    }

    #[test]
    fn a_source_that_fails_is_seen_through_layers_of_overlays() {
        let gone: Shared = Arc::new(crate::device::HostFile::new("/no/such/file".into(), 10));
        let mut volume = Overlay::blank(100);
        volume.paste(20, Clip::of(&gone, Span::new(0, 10)));
        let volume: Shared = Arc::new(volume);
        let mut disk = Overlay::blank(1000);
        disk.paste(500, Clip::of(&volume, Span::new(0, 100)));
        assert!(!disk.source_failed());
        disk.bytes(Span::new(0, 1000));
        assert!(disk.source_failed() && Overlay::new(volume).source_failed());
    }

    #[test]
    fn behaves_like_a_vector_of_bytes() {
        for seed in 0..200 {
            let mut random = fastrand::Rng::with_seed(seed);
            let mut model: Vec<u8> = (0..300).map(|_| random.u8(1..)).collect();
            let mut overlay = Overlay::new(Arc::new(Memory(model.clone())));
            for _ in 0..40 {
                let span = Span::new(random.u64(..400), random.u64(1..60));
                let from = Span::new(random.u64(..400), span.len);
                let bytes = match random.u8(..4) {
                    0 => {
                        overlay.set_len(span.start);
                        model.resize(span.start as usize, 0);
                        continue;
                    }
                    1 => {
                        overlay.zero(span);
                        vec![0; span.len as usize]
                    }
                    2 => {
                        overlay.copy(from, span.start);
                        Memory(model.clone()).bytes(from)
                    }
                    _ => {
                        let bytes: Vec<u8> = (0..span.len).map(|_| random.u8(..)).collect();
                        overlay.write(span.start, &bytes);
                        bytes
                    }
                };
                model.resize(model.len().max(span.end() as usize), 0);
                model[span.start as usize..span.end() as usize].copy_from_slice(&bytes);
                let whole = Span::new(0, overlay.len());
                assert_eq!(overlay.bytes(whole), model, "seed {seed}");
                for (hole, _) in whole.split_by(&overlay.data_in(whole)).iter().filter(|p| !p.1) {
                    assert!(overlay.is_zero(*hole), "seed {seed}");
                }
            }
        }
    }
}
