//! The log reader. The input is a log with each sector cut to its first 64 bytes, so that mutations
//! land on headers.

use std::sync::Arc;

use crate::device::write_log::WriteLog;
use crate::device::write_log::layout::{self, Entry, Super};
use crate::device::{Memory, Span, all_zero};
use crate::job::replay::Reordering;

const SECTOR: usize = 512;
const KEPT: usize = 64;
/// It ends inside a sector.
const IMAGE_LEN: usize = 16 * SECTOR + 100;
/// How much of each state is read. A mark can make it far longer than the image.
const READ: Span = Span::new(0, 2 * IMAGE_LEN as u64);

pub fn read(input: &[u8]) {
    let padded =
        |kept: &[u8]| [kept, &[0; SECTOR - KEPT][..(SECTOR - KEPT) * (kept.len() / KEPT)]].concat();
    let file = Arc::new(Memory(input.chunks(KEPT).flat_map(padded).collect()));
    let image = Arc::new(Memory(vec![0xEE; IMAGE_LEN]));
    let Ok(log) = WriteLog::open(file, "log", image).map(Arc::new) else { return };
    let reordering = Reordering::new(&log, 64);
    let mut previous = (0.into(), log.state(0.into()).bytes(READ));
    for write in 1..=log.count().min(64) {
        log.place(write);
        for point in reordering.of(write).chain([write.into()]) {
            assert!(log.require(point).is_ok(), "the log has no state {point}");
            let state = log.state(point);
            let bytes = state.bytes(READ);
            let outside = |spans: &[Span]| {
                let parts = READ.split_by(spans).into_iter().filter(|(_, is_inside)| !is_inside);
                parts.map(|(part, _)| part.start as usize..part.end() as usize).collect::<Vec<_>>()
            };
            for hole in outside(&state.data_in(READ)) {
                assert!(all_zero(&bytes[hole]), "a hole has data {point}");
            }
            for part in log.spans_between(previous.0, point).iter().flat_map(|it| outside(it)) {
                assert!(bytes[part.clone()] == previous.1[part], "other bytes change {point}");
            }
            previous = (point, bytes);
        }
    }
}

/// One log with every kind of entry.
pub fn seeds() -> Vec<Vec<u8>> {
    let size = SECTOR as u64;
    let write = |first_sector, sectors, flags| {
        let header = Entry { first_sector, sectors, flags, data_len: 0 }.encode(&[], size);
        let data_len = if flags == layout::DISCARD { 0 } else { sectors as usize * SECTOR };
        [header, vec![first_sector as u8 + 1; data_len]].concat()
    };
    let length = |len| {
        let text = layout::length_mark(len);
        Entry { flags: layout::MARK, data_len: text.len() as u64, ..Entry::default() }
            .encode(text.as_bytes(), size)
    };
    let entries = [
        write(1, 3, 0),
        write(2, 1, layout::FUA),
        write(16, 1, 0),
        write(0, 0, layout::FLUSH),
        length(1000),
        write(0, 2, layout::DISCARD),
        length(12_000),
        write(20, 2, layout::FLUSH),
    ];
    let header =
        Super { version: layout::VERSION, entries: entries.len() as u64, sector_size: size };
    let log = [header.encode(), entries.concat()].concat();
    vec![log.chunks(SECTOR).flat_map(|sector| sector[..KEPT].to_vec()).collect()]
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_seed_can_be_read_with_any_few_bytes_changed() {
        let mut random = fastrand::Rng::with_seed(1);
        for round in 0..1000 {
            let mut input = super::seeds().remove(0);
            for _ in 0..round % 4 {
                let at = random.usize(..input.len());
                input[at] = [0, 1, 4, 8, b'9', 0xFF, random.u8(..)][random.usize(..7)];
            }
            super::read(&input);
        }
    }
}
