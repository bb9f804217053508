//! A copy of an image for a bug report: its metadata and its findings, without its files' content.
//!
//! The copy starts blank, and only what a format vouches for as metadata is put in. So a byte that
//! nobody thought of is left out. `evidence` then adds what the findings need beyond that.

mod evidence;
mod foreign;
mod names;
mod stand_in;
mod verdict;

use std::sync::Arc;

use crate::device::{Clip, Overlay, ReadLog, Shared, Span};
use crate::error::{Error, Result};
use crate::format::disk::{self, Location};
use crate::format::{Options, Scrambler};
use crate::model::{Finding, spans_without};
use crate::progress::Progress;
use evidence::Search;
use stand_in::Grid;
use verdict::{Checked, Verdict, is_about_foreign_data};

/// The longest number that a finding can point at.
const FIELD: u64 = 8;
/// Scrambled names can clash by chance, so this many keys are tried.
const KEYS: u64 = 4;

pub struct MetadataCopy {
    pub image: Shared,
    /// What it has of the original beside the metadata, since findings rest on it.
    pub kept: Vec<Kept>,
    /// How many bytes are made up, where a finding needs data but not which.
    pub filler_bytes: u64,
    /// The partitions that are not in it, each with the reason.
    pub left_out: Vec<(Location, Error)>,
    /// Names are scrambled, but for extensions such as `.jpg`.
    pub keeps_types: bool,
    /// The codes of any findings that differ from the original's.
    pub differences: Vec<&'static str>,
}

pub struct Kept {
    /// In the image.
    pub span: Span,
    pub structure: String,
    pub path: Option<String>,
}

/// Plans the copy of `source`. With a `key`, which must stay secret, names are scrambled.
pub fn plan(
    source: &Shared,
    options: Options,
    key: Option<u64>,
    progress: &Progress,
) -> Result<MetadataCopy> {
    // Nobody can copy a bad sector, so the findings to keep are those with zeros in its place.
    let data = Span::merged(source.data_in(Span::new(0, source.len())));
    let log = ReadLog::new(&(Arc::new(only(source, &data)) as Shared));
    let logged: Shared = log.clone();
    let options = Options { deleted: false, may_count: false, ..options };
    let checked = log.record(|| Checked::of(&logged, options));
    let checked = source.require_present().and(checked)?;
    let (original, read) = (Verdict::from(&checked), within(&log.spans(), &data));

    let metadata = within(&metadata_of(&checked, source), &data);
    let (mut grid, mut suspects) = (Grid::default(), Vec::new());
    for (location, analysis) in &checked.volumes {
        let start = location.span.start;
        grid.add(start, analysis.volume.units);
        let own = within(&metadata, &[location.span]).into_iter();
        let own: Vec<Span> = own.map(|span| Span::new(span.start - start, span.len)).collect();
        let found = foreign::suspects(analysis, &location.window(&logged), &own, progress);
        suspects.extend(found.into_iter().map(|span| span.shifted(start)));
    }
    let suspects = Span::merged(suspects);
    let metadata = spans_without(&metadata, &suspects);
    let cost = read.iter().map(|span| span.len).sum();
    let search =
        Search { source, metadata: only(source, &metadata), grid, options, cost, progress };
    // Cut where findings start and end, so that damage can be kept without the content beside it.
    let damage = damaged_spans(&checked);
    let others = spans_without(&spans_without(&read, &metadata), &suspects);
    let others = others.into_iter().flat_map(|span| span.split_by(&damage));
    let evidence = search.run(others.map(|(span, _)| span).collect(), suspects, &original)?;
    let real = Span::merged(
        [evidence.whole.as_slice(), &evidence.signatures, &evidence.suspects].concat(),
    );

    let mut copy = MetadataCopy {
        image: search.image_with(&evidence),
        kept: describe(&checked, &search.grid, &real, source),
        filler_bytes: spans_without(&evidence.filler, &real).iter().map(|span| span.len).sum(),
        left_out: checked.disk.skipped.clone(),
        keeps_types: false,
        differences: Vec::new(),
    };
    let differences = |image: &Shared| Verdict::of(image, options).differences(&original);
    let Some(key) = key else {
        return Ok(MetadataCopy { differences: differences(&copy.image), ..copy });
    };
    let plain = copy.image.clone();
    for attempt in 0..2 * KEYS {
        let scrambler = Scrambler {
            key: key.wrapping_add(attempt),
            keeps_types: attempt >= KEYS,
            ignores_case: false,
        };
        let image = names::scrambled(&plain, &checked, &real, scrambler);
        let differences = differences(&image);
        if attempt == 0 || differences.len() < copy.differences.len() {
            copy = MetadataCopy { image, differences, keeps_types: scrambler.keeps_types, ..copy };
        }
        if copy.differences.is_empty() {
            break;
        }
    }
    Ok(copy)
}

/// An image of zeros, but for `spans` of `source`.
fn only(source: &Shared, spans: &[Span]) -> Overlay {
    let mut image = Overlay::blank(source.len());
    for &span in spans {
        image.paste(span.start, Clip::of(source, span));
    }
    image
}

/// The parts of `spans` that lie in the merged `bounds`.
fn within(spans: &[Span], bounds: &[Span]) -> Vec<Span> {
    let parts = spans.iter().flat_map(|span| span.split_by(bounds));
    Span::merged(parts.filter(|(_, is_inside)| *is_inside).map(|(part, _)| part).collect())
}

fn damaged_spans(checked: &Checked) -> Vec<Span> {
    let mut spans = Vec::new();
    for (location, analysis) in &checked.volumes {
        let own = analysis.findings.iter().filter_map(|finding| finding.span);
        spans.extend(own.map(|span| span.shifted(location.span.start)));
    }
    Span::merged(spans)
}

fn metadata_of(checked: &Checked, source: &Shared) -> Vec<Span> {
    let mut all = disk::table_spans(source.as_ref(), &checked.disk);
    for (location, analysis) in &checked.volumes {
        let spans_of = |is_foreign: bool| {
            let wanted = move |finding: &&Finding| is_about_foreign_data(finding) == is_foreign;
            analysis
                .findings
                .iter()
                .filter(wanted)
                .flat_map(|it| it.places())
                .filter_map(|place| place.1)
        };
        let mut spans = analysis.driver.metadata(analysis);
        // A format does not vouch for a field with an impossible value, which is the very damage.
        spans.extend(spans_of(false).filter(|span| span.len <= FIELD));
        let spans = spans_without(&Span::merged(spans), &Span::merged(spans_of(true).collect()));
        let present = within(&spans, &[Span::new(0, analysis.device.len())]);
        all.extend(present.into_iter().map(|span| span.shifted(location.span.start)));
    }
    all
}

/// Says whose bytes `spans` are. Neighbours with one owner are joined.
fn describe(checked: &Checked, grid: &Grid, spans: &[Span], source: &Shared) -> Vec<Kept> {
    let mut kept: Vec<Kept> = Vec::new();
    for span in spans.iter().flat_map(|&span| grid.cut(span)).filter(|&span| !source.is_zero(span))
    {
        let holder =
            checked.volumes.iter().find(|(location, _)| location.span.contains(span.start));
        let (structure, path) = match holder {
            Some((location, analysis)) => {
                let structure = analysis.describe(span.start - location.span.start);
                (structure.name, structure.node.map(|node| analysis.volume.shown(node)))
            }
            None => ("space outside the volumes".into(), None),
        };
        match kept.last_mut() {
            Some(last) if last.span.end() == span.start && last.path == path => {
                last.span.len += span.len
            }
            _ => kept.push(Kept { span, structure, path }),
        }
    }
    kept
}
