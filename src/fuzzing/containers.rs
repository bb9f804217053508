//! The block maps of containers. An input is one file, which can lead to no other.

use std::io::{self, Read};
use std::path::Path;

use super::sparse;
use crate::device::source::container;
use crate::device::{Memory, Shared, Span, all_zero};

/// How much is read at each place, and how many runs of data are visited.
const READ: u64 = 70_000;
const RUNS: usize = 8;

pub fn read(file: &Shared) {
    let Ok(Some((disk, _))) = container::open(file, Path::new("input"), false) else { return };
    let mut at = 0;
    for _ in 0..RUNS {
        let data = disk.next_data(at);
        let hole = Span::between(at, data.map_or(disk.len(), |data| data.start));
        assert!(all_zero(&disk.bytes(Span::new(at, hole.len.min(READ)))), "a hole has data");
        let Some(data) = data else { break };
        assert!(data.start >= at && data.len > 0 && data.end() <= disk.len(), "data is misplaced");
        disk.bytes(Span::new(data.start, READ));
        at = data.end();
    }
    disk.bytes(Span::new(disk.len().saturating_sub(100), READ));
    for bad in disk.unreadable().iter().take(RUNS) {
        assert!(bad.end() <= disk.len(), "{bad:?} is past the end");
        let start = disk.bytes(Span::new(bad.start, bad.len.min(READ)));
        assert!(all_zero(&start), "what is unreadable has data");
    }
}

pub fn seeds() -> io::Result<Vec<Vec<u8>>> {
    let mut seeds = Vec::new();
    for entry in Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/containers").read_dir()? {
        let (path, mut file) = (entry?.path(), Vec::new());
        if path.extension().is_some_and(|extension| extension == "gz") {
            flate2::read::GzDecoder::new(std::fs::File::open(path)?).read_to_end(&mut file)?;
            seeds.push(sparse::encode(0, &Memory(file), &[]));
        }
    }
    seeds.sort();
    Ok(seeds)
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;

    #[test]
    fn every_seed_holds_the_same_disk() {
        let mut raw = vec![0; 256 << 10];
        for at in [0, 5000, 65530, 200_000] {
            let text = format!("data at {at}");
            raw[at..at + text.len()].copy_from_slice(text.as_bytes());
        }
        let seeds = seeds().unwrap();
        assert_eq!(seeds.len(), 12);
        for seed in seeds {
            let file: Shared = Arc::new(sparse::decode(&seed));
            let (disk, name) = container::open(&file, Path::new("seed"), false).unwrap().unwrap();
            assert!(disk.bytes(Span::new(0, disk.len())) == raw, "{name}");
            assert_eq!(disk.unreadable(), [], "{name}");
        }
    }

    #[test]
    fn damaged_seeds_are_read_or_refused() {
        let mut chance = fastrand::Rng::with_seed(1);
        for seed in seeds().unwrap() {
            for _ in 0..40 {
                let mut input = seed.clone();
                for _ in 0..chance.usize(1..4) {
                    let reach = if chance.bool() { input.len().min(200) } else { input.len() };
                    input[chance.usize(..reach)] = chance.choice([0, 1, 0x40, 0x80, 0xFF]).unwrap();
                }
                crate::fuzzing::run("containers", &input);
            }
        }
    }
}
