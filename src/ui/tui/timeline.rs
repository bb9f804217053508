//! The states of an image in order: one after each write of a log, or an old and a new image.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use super::document::{Document, state};
use super::marks::Marks;
use crate::device::write_log::WriteLog;
use crate::device::{Span, Window};
use crate::format::Options;
use crate::format::disk::Selection;
use crate::job::diff::{self, Side};
use crate::job::image::{Image, OpenVolume};
use crate::job::replay::Replay;
use crate::model::spans_without;
use crate::text;
use crate::ui::report::Policy;
use crate::ui::report::verdict::Verdict;

/// How many of a write's changes its row keeps. No window has room for more.
const FIELDS_IN_ROW: usize = 4;

#[derive(Clone)]
pub enum States {
    Log(Box<Image>, Arc<WriteLog>),
    /// The old and the new, and the bytes in which they differ.
    Pair(Box<[Image; 2]>, Vec<Span>),
}

impl States {
    pub fn of_pair(images: Box<[Image; 2]>) -> Self {
        let [old, new] = images.each_ref().map(|image| image.device.as_ref());
        let differing = diff::differing([old, new], &[Span::new(0, old.len().max(new.len()))]);
        Self::Pair(images, differing)
    }

    /// The number of the last state. The first is 0.
    pub fn last(&self) -> usize {
        match self {
            Self::Log(_, log) => log.count(),
            Self::Pair(..) => 1,
        }
    }

    fn image(&self, index: usize) -> Image {
        match self {
            Self::Log(image, _) => image.at(index),
            Self::Pair(images, _) => images[index].clone(),
        }
    }

    /// The bytes of the image that were written to reach a state.
    pub fn written(&self, index: usize) -> Vec<Span> {
        match self {
            _ if index == 0 => Vec::new(),
            Self::Log(_, log) => vec![log.write(index).span],
            Self::Pair(_, differing) => differing.clone(),
        }
    }

    /// "sectors 19-20", or the name of an image.
    pub fn place(&self, index: usize) -> String {
        match self {
            Self::Log(..) if index == 0 => "start".into(),
            Self::Log(_, log) => log.place(index),
            Self::Pair(images, _) => {
                let path = &images[index].path;
                text::host_path(path.file_name().map_or(path, |name| name.as_ref()))
            }
        }
    }
}

/// What the list says of one state.
pub struct Row {
    pub verdict: Arc<Verdict>,
    pub changes_findings: bool,
    /// What the write changed, by field.
    pub fields: String,
}

pub struct Timeline {
    pub states: States,
    selection: Selection,
    /// An offset in the volume that is shown.
    offset: Option<u64>,
    /// The state that is wanted. The views follow as fast as states can be read.
    cursor: AtomicUsize,
    /// From the first state on, as far as they have been checked.
    rows: Mutex<Vec<Row>>,
}

/// One state of a timeline.
#[derive(Clone)]
pub struct Moment {
    pub timeline: Arc<Timeline>,
    pub index: usize,
}

impl Moment {
    /// The name of its image, where each state is a file of its own.
    pub fn own_name(&self) -> Option<String> {
        let states = &self.timeline.states;
        matches!(states, States::Pair(..)).then(|| states.place(self.index))
    }
}

/// The parts of `spans` of the image that lie in the volume, counted from its start.
fn in_volume(spans: &[Span], opened: &OpenVolume) -> Vec<Span> {
    let inside = spans.iter().filter_map(|span| span.intersection(opened.location.span));
    inside.map(|span| Span::new(span.start - opened.start, span.len)).collect()
}

impl Timeline {
    /// The first document of a new timeline.
    pub fn open(
        states: States,
        selection: Selection,
        offset: Option<u64>,
        index: usize,
    ) -> Document {
        let (cursor, rows) = (index.into(), Mutex::default());
        let timeline = Arc::new(Self { states, selection, offset, cursor, rows });
        Moment { timeline, index }.read(None)
    }

    pub fn cursor(&self) -> usize {
        self.cursor.load(Relaxed)
    }

    pub fn set_cursor(&self, index: usize) {
        self.cursor.store(index.min(self.states.last()), Relaxed);
    }

    pub fn rows(&self) -> MutexGuard<'_, Vec<Row>> {
        self.rows.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn open_volume(&self, image: &Image) -> OpenVolume {
        let open = || {
            let layout = image.find_volumes(&self.selection).ok()?;
            let holds = |at| layout.locations.iter().find(|location| location.span.contains(at));
            let location = self.offset.and_then(holds).or(layout.locations.first())?;
            let options = Options { deleted: false, ..self.selection.options };
            OpenVolume::read_only(image, location, &options).ok()
        };
        open().unwrap_or_else(|| OpenVolume::found(image, 0, state::without_volume(&image.device)))
    }

    /// Fills in the rows, for as long as `goes_on` says so after each.
    pub fn check_all(&self, mut goes_on: impl FnMut() -> bool) {
        let policy = Policy::default();
        let check = |image: &Image| {
            (Arc::new(Verdict::of(image, &self.selection, &policy)), self.open_volume(image))
        };
        let mut replay = Replay::new(&self.states.image(0), check);
        let mut previous: Option<Arc<(Arc<Verdict>, OpenVolume)>> = None;
        for index in 0..=self.states.last() {
            let checked = match self.states {
                States::Log(..) => replay.at(index.into()),
                States::Pair(..) => Arc::new(check(&self.states.image(index))),
            };
            let verdict = checked.0.clone();
            let row = match previous.as_deref() {
                None => Row { verdict, changes_findings: false, fields: String::new() },
                Some((earlier, old)) => Row {
                    changes_findings: (&earlier.codes, &earlier.faults, earlier.status)
                        != (&verdict.codes, &verdict.faults, verdict.status),
                    verdict,
                    fields: self.fields(index, [old, &checked.1]),
                },
            };
            self.rows().push(row);
            previous = Some(checked);
            if !goes_on() {
                return;
            }
        }
    }

    /// The volumes may have been read in earlier states, whose metadata is the same.
    fn fields(&self, index: usize, [old, new]: [&OpenVolume; 2]) -> String {
        let within = in_volume(&self.states.written(index), new);
        if within.is_empty() {
            let is_log = matches!(self.states, States::Log(..));
            return if is_log { "outside this volume" } else { "no change to this volume" }.into();
        }
        let bytes = |index| Window::onto(&self.states.image(index).device, new.location.span);
        let (before, after) = (bytes(index - 1), bytes(index));
        let was = (old.start == new.start).then_some(old.analysis.as_ref());
        let sides = [
            Side { device: before.as_ref(), analysis: was },
            Side { device: after.as_ref(), analysis: Some(&new.analysis) },
        ];
        let lines = diff::lines(&diff::fields(sides, &within));
        if lines.is_empty() {
            return "no change".into();
        }
        let first: Vec<_> =
            lines.iter().take(FIELDS_IN_ROW).map(|(_, line)| line.as_str()).collect();
        first.join("; ") + if lines.len() > FIELDS_IN_ROW { "; …" } else { "" }
    }
}

impl Moment {
    /// Checks this state, and marks how it differs from the one before. That need not be read
    /// again if it is `shown`.
    pub fn read(self, shown: Option<&Document>) -> Document {
        let (timeline, index) = (&self.timeline, self.index);
        let image = timeline.states.image(index);
        let mut document = Document::open_state(&image, timeline.selection, timeline.offset);
        if let Some(before) = index.checked_sub(1) {
            let is_before =
                |shown: &&Document| shown.moment.as_ref().is_some_and(|it| it.index == before);
            let old = match shown.filter(is_before) {
                Some(shown) => shown.opened.clone(),
                None => timeline.open_volume(&timeline.states.image(before)),
            };
            document.marks = Some(compare(old, &document.opened, &timeline.states.written(index)));
        }
        document.moment = Some(self);
        document
    }

    /// The same state on a timeline of another volume of the disk.
    pub fn in_volume_at(&self, offset: u64) -> Document {
        let Timeline { states, selection, .. } = self.timeline.as_ref();
        Timeline::open(states.clone(), *selection, Some(offset), self.index)
    }

    pub fn title(&self) -> String {
        match &self.timeline.states {
            States::Log(..) if self.index == 0 => "before write 1".into(),
            States::Log(_, log) => format!("after write {} of {}", self.index, log.count()),
            States::Pair(..) => ["the old image", "the new image"][self.index].into(),
        }
    }
}

fn compare(mut old: OpenVolume, new: &OpenVolume, written: &[Span]) -> Marks {
    let images = [old.image.device.as_ref(), new.image.device.as_ref()];
    let outside = diff::differing(images, &spans_without(written, &[new.location.span]));
    if old.start != new.start {
        // The volume has only just come to lie here.
        old.base = Window::onto(&old.image.device, new.location.span);
        old.analysis = Arc::new(state::without_volume(&old.base));
    }
    let (analyses, sides) = ([&*old.analysis, &*new.analysis], [Side::of(&old), Side::of(new)]);
    let mut marks = Marks::between(analyses, sides, &in_volume(written, new), new.start);
    marks.add_bytes(outside);
    marks
}
