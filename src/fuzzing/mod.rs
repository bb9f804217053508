//! What the targets in `fuzz/` run. It is built only for them, and for the tests that replay their finds.

mod containers;
mod journal;
mod seeds;
mod sparse;
mod write_log;

use std::sync::Arc;

pub use seeds::write_seeds;

use crate::device::source::Medium;
use crate::device::{Memory, Shared, Span};
use crate::error::ErrorKind;
use crate::format::disk::{self, Selection};
use crate::format::{self, Analysis, Options};
use crate::model::NodeId;
use crate::progress::Progress;
use crate::recover::budget::Budget;
use crate::recover::content::recording::{self, Reference, UnindexedMovie};
use crate::recover::content::{self, FileType, Verdict};
use crate::recover::destroyed::SECTOR;
use crate::recover::unchained::{ClusterGrid, SoughtVideo, VideoPlacer};
use crate::write::plan::repair::{self, Choice};
use crate::write::plan::table::TableRepair;

/// How many nodes and findings are looked at closely, so that a run stays short.
const SAMPLE: usize = 24;

/// Runs one input. Any target but those named here is a format, or `fat` for all of those.
pub fn run(target: &str, input: &[u8]) {
    let image = || -> Shared { Arc::new(sparse::decode(input)) };
    match target {
        "detect" => detect(&image()),
        "partitions" => partitions(&image()),
        "containers" => containers::read(&image()),
        "journal" => journal::replay(input),
        "write_log" => write_log::read(input),
        "content" => {
            validate(input);
            place_video(input);
        }
        family => {
            let names: Vec<_> = format::names().filter(|name| name.starts_with(family)).collect();
            let name = names[usize::from(sparse::variant(input)) % names.len()];
            check_and_plan(&image(), name);
        }
    }
}

fn detect(image: &Shared) {
    if let Ok(analysis) = format::open(image, &Options::default()) {
        browse(&analysis);
    }
}

fn validate(file: &[u8]) {
    if let Some(thumbnail) = content::thumbnail(&Memory(file.to_vec())) {
        assert!(thumbnail.span.end() <= file.len() as u64, "the thumbnail is not in the file");
    }
    let Some(file_type) = FileType::of(file).or(content::stream_type(file)) else { return };
    let device = Memory(file.to_vec());
    content::is_mid_stream(&device, file.len() as u64 / 2, file);
    for validate in [content::validate, content::validate_sized] {
        let end = match validate(file_type, &device).verdict {
            Verdict::Whole { len, .. } | Verdict::Unfinished { len } => len,
            Verdict::Broken { at, .. } => at,
            Verdict::Unknown => 0,
        };
        assert!(end <= file.len() as u64, "the verdict reaches past the file's end");
    }
    rebuild_recording(file);
}

/// A movie is its own reference, for a copy of it that has lost its index.
fn rebuild_recording(file: &[u8]) {
    let mut cut_off = file.to_vec();
    if let Some(name) = memchr::memmem::rfind(file, b"moov") {
        cut_off[name] = b'x';
    }
    let cut_off = Memory(cut_off);
    let movie = UnindexedMovie::read(&cut_off).zip(Reference::read(&Memory(file.to_vec())).ok());
    let copy = match movie {
        Some((movie, reference)) => {
            movie.fit(&reference);
            movie.rebuild(&reference, &Progress::default())
        }
        None => recording::rebuild_riff(&cut_off),
    };
    let Some(copy) = copy else { return };
    assert!(copy.body.end() <= file.len() as u64, "the copy has data from past the file's end");
    let is_inside = |(at, bytes): &(u64, Vec<u8>)| at + bytes.len() as u64 <= copy.len();
    assert!(copy.patches.iter().all(is_inside), "a patch lies past the copy's end");
}

/// Takes the input for a medium with a fragmented video at its start.
fn place_video(medium: &[u8]) {
    let (device, end) = (&Memory(medium.to_vec()), medium.len() as u64 / SECTOR * SECTOR);
    let indexes: &Vec<Span> = &content::indexes_in(medium).collect();
    let (space, progress) = (&Default::default(), &Default::default());
    let placer =
        VideoPlacer { device, space, indexes, budget: &Budget::new("fuzzing", 8 << 20), progress };
    let grid = ClusterGrid { origin: 0, unit: SECTOR, end };
    for video in placer.place(vec![SoughtVideo { start: 0, size: None, grid }]) {
        let len: u64 = video.pieces.iter().map(|&(_, len)| len).sum();
        assert_eq!(
            len,
            video.len.next_multiple_of(SECTOR),
            "the fragments are not the video's length"
        );
    }
}

fn partitions(image: &Shared) {
    let plan = |image: &Shared| {
        TableRepair::plan(image, Medium::File, &Selection::default(), &mut |_| Ok(true))
    };
    if let Ok(repair) = plan(image)
        && let Ok(second) = plan(&(repair.after as Shared))
    {
        assert!(second.is_empty(), "a second repair changes the table again");
    }
    let Ok(disk_layout) = disk::find_volumes(image, Medium::File, &Selection::default()) else {
        return;
    };
    for location in &disk_layout.locations {
        assert!(
            location.window(image).len() <= location.span.len,
            "{location} reaches past its end"
        );
    }
    for span in disk_layout.structures.iter().take(2) {
        assert!(disk::describe(image, span.start).is_some(), "{span:?} has no description");
    }
}

fn check_and_plan(image: &Shared, name: &'static str) {
    let options = Options { format: Some(name), deleted: true, ..Options::default() };
    let Ok(analysis) = format::open(image, &options) else { return };
    browse(&analysis);
    match repair::plan_unattended(&analysis, image, &Choice::default()) {
        Ok(Some(plan)) => browse(&plan.after),
        Ok(None) => {}
        Err(error) => assert!(error.kind() == ErrorKind::NoRoom, "the repair declined: {error}"),
    }
}

/// Asks what the inspector asks.
fn browse(analysis: &Analysis) {
    let volume = &analysis.volume;
    let reached = volume.walk(NodeId::ROOT).take(volume.node_count() + 1).count();
    assert!(reached < volume.node_count(), "the tree has a cycle");
    volume.stats();
    let mut places: Vec<Span> =
        volume.regions.iter().take(SAMPLE).map(|region| region.span).collect();
    for node in volume.ids().rev().take(SAMPLE) {
        volume.shown(node);
        analysis.modified(node).map(|time| time.unix());
        analysis.read(node, volume[node].size / 2, &mut [0; 64]);
        analysis.missing_bytes(node);
        places.extend(analysis.entry_span(node));
        places.extend(volume.offset_in(node, 0).map(|at| Span::new(at, 1)));
    }
    places.extend(analysis.findings.iter().take(SAMPLE).filter_map(|finding| finding.span));
    for offset in places.iter().flat_map(|span| [span.start, span.end()]) {
        let structure = analysis.describe(offset);
        assert!(structure.span.contains(offset), "{} does not hold {offset}", structure.name);
    }
}

#[cfg(test)]
mod tests {
    use std::io::Read;
    use std::path::Path;

    /// Each file is `TARGET-what-went-wrong.gz`.
    #[test]
    fn what_fuzzing_found_stays_fixed() {
        let directory = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fuzz-regressions");
        let paths: Vec<_> =
            directory.read_dir().unwrap().map(|entry| entry.unwrap().path()).collect();
        assert!(!paths.is_empty());
        for path in paths {
            let (name, mut input) = (path.file_name().unwrap().to_str().unwrap(), Vec::new());
            println!("replaying {name}");
            let file = std::fs::File::open(&path).unwrap();
            flate2::read::GzDecoder::new(file).read_to_end(&mut input).unwrap();
            super::run(name.split('-').next().unwrap(), &input);
        }
    }

    #[test]
    fn no_damage_makes_a_validator_panic_or_hang() {
        let samples = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/samples");
        for entry in samples.read_dir().unwrap() {
            let bytes = std::fs::read(entry.unwrap().path()).unwrap();
            let mut random = fastrand::Rng::with_seed(23);
            for _ in 0..100 {
                let mut damaged = bytes.clone();
                for _ in 0..random.usize(1..6) {
                    let at = random.usize(..bytes.len()) >> random.u8(..8);
                    let value = [0, 1, 0x7F, 0xFF, random.u8(..)][random.usize(..5)];
                    damaged[at..bytes.len().min(at + (1 << random.u8(..4)))].fill(value);
                }
                damaged.truncate(random.usize(..2 * bytes.len()));
                super::run("content", &damaged);
            }
        }
    }
}
