//! Repair, undo, defragmentation, resizing and each edit, with the power cut or a write failing at
//! each step.

use std::sync::Arc;

use super::sample::{Recipe, Tree, flatten, host_file, noise, repair, same_bytes, tree_of};
use super::simulator::{Faults, Simulator, State, Sync};
use crate::device::source::Medium;
use crate::device::{Memory, Overlay, Shared, Span};
use crate::error::{ErrorKind, Result};
use crate::format::disk::{self, NewPartition, NewTable, PartitionType, Scheme};
use crate::job::image::apply_batches;
use crate::progress::Progress;
use crate::write::journal::{self, Host, JobKind, Journal};
use crate::write::plan::defrag;
use crate::write::plan::edit::{self, Edit};
use crate::write::plan::resize::{self, Size};

#[derive(Debug, Clone, Copy, PartialEq)]
enum Job {
    Repair,
    Undo,
    Defragment,
    /// With no free unit, so that everything goes through the journal.
    DefragmentFull,
    MakeDirectory,
    Put,
    Overwrite,
    Append,
    Grow,
    Shrink,
    Remove,
    Move,
    Bake,
    Unbake,
    GrowVolume,
    /// To the least size, with data at the far end.
    ShrinkVolume,
}

use Job::*;

const JOBS: [Job; 16] = [
    Repair,
    Undo,
    Defragment,
    DefragmentFull,
    MakeDirectory,
    Put,
    Overwrite,
    Append,
    Grow,
    Shrink,
    Remove,
    Move,
    Bake,
    Unbake,
    GrowVolume,
    ShrinkVolume,
];

fn perform(recipe: &Recipe, job: Job, disk: &Simulator) -> Result<()> {
    let mut journal = Journal::open(disk.clone())?;
    if job == Undo {
        return journal.undo().map(drop);
    }
    journal.finish()?;
    let image: Shared = disk.image();
    let (before, progress) = (recipe.open(&image), Progress::default());
    let unit = before.volume.units.size.max(64) as usize;
    let (content, path) = (noise(99, 3 * unit + 5), &b"/docs/split.bin"[..]);
    let entries = host_file(&content);
    let edit = match job {
        Repair | Undo => {
            let plan = repair(&before, &image)?.expect("there is damage");
            return journal.apply(JobKind::Repair, &plan.change(), &progress).map(drop);
        }
        Defragment | DefragmentFull => {
            let plan = defrag::plan_in_batches_of(
                &before,
                &image,
                (8 * unit as u64).max(plan_share(&before)),
            )?;
            return apply_batches(
                &mut journal,
                (&image, 0),
                plan.batches(&before, &image).unwrap(),
                &progress,
                &mut |_| {},
            );
        }
        Bake | Unbake => {
            let change = edit::set_baked(&before, &image, job == Bake)?;
            return journal.apply(JobKind::Edit, &change, &progress).map(drop);
        }
        GrowVolume | ShrinkVolume => {
            let size = if job == GrowVolume { Size::Bytes(3 * recipe.size) } else { Size::Min };
            let change = super::resizing::plan(&before, &image, size)?.change.expect("a new size");
            return journal.apply(JobKind::Resize, &change, &progress).map(drop);
        }
        MakeDirectory => Edit::MakeDirectory { path: b"/new/deep", parents: true },
        Put => Edit::Put { entries: &entries, path: b"/crowd/New one", kind: None },
        Overwrite => Edit::Put { entries: &entries, path, kind: None },
        Append => Edit::Append { content: Arc::new(Memory(content.clone())), path },
        Grow => Edit::Resize { path, size: 9 * unit as u64 },
        Shrink => Edit::Resize { path, size: 7 },
        Remove => Edit::Remove { path: b"/docs", recursive: true, kind: None },
        Move => Edit::Move { from: b"/docs/old", to: b"/crowd/Moved", kind: None },
    };
    journal.apply(JobKind::Edit, &edit::plan(&before, &image, &edit, 0)?, &progress).map(drop)
}

/// A batch size that gives a handful of batches.
fn plan_share(analysis: &crate::format::Analysis) -> u64 {
    analysis.volume.stats().used_bytes / 3
}

fn after(recipe: &Recipe, job: Job, start: &State) -> State {
    let disk = Simulator::new(start, Faults::default());
    perform(recipe, job, &disk).unwrap();
    disk.now()
}

/// Adds files until nothing more fits.
pub fn filled(recipe: &Recipe, mut image: Shared) -> Shared {
    let (mut len, mut number) = (recipe.open(&image).volume.stats().free_bytes as usize, 0);
    while len > 0 {
        let path = format!("/void/f{number}");
        let edit = Edit::Put {
            entries: &host_file(&noise(number, len)),
            path: path.as_bytes(),
            kind: None,
        };
        match recipe.edited(&image, &edit) {
            Ok(fuller) => (image, number) = (fuller, number + 1),
            Err(_) => len /= 2,
        }
    }
    image
}

/// The disk before `job`; `None` if the job does not apply to the format.
fn start(recipe: &Recipe, job: Job, sample: &Shared) -> Option<State> {
    let healthy = recipe.open(sample);
    let mut state = State { image: flatten(sample.as_ref()), journal: None };
    match job {
        Repair => {
            // Losing two entries gives the repair work in several places.
            for path in ["/docs/old", "/long.bin"] {
                let node = healthy.volume.lookup(path.as_bytes(), crate::Kind::File).unwrap();
                state.image.zero(healthy.entry_span(node).unwrap());
            }
        }
        Undo => state = after(recipe, Repair, &start(recipe, Repair, sample)?),
        Defragment | DefragmentFull if defrag::plan(&healthy, sample).unwrap().is_needless => {
            return None;
        }
        DefragmentFull if recipe.size > 1 << 20 => return None,
        DefragmentFull => state.image = flatten(filled(recipe, sample.clone()).as_ref()),
        Bake | Unbake if !healthy.driver.can_bake() => return None,
        Unbake => state = after(recipe, Bake, &state),
        GrowVolume | ShrinkVolume if healthy.driver.resizer(&healthy).is_err() => return None,
        // Growing moves what is under the new tables to the new room.
        ShrinkVolume => state = after(recipe, GrowVolume, &state),
        _ => {}
    }
    Some(state)
}

/// What may be on the disk once a job that was cut off has been dealt with.
struct Outcomes<'a> {
    recipe: &'a Recipe,
    job: Job,
    images: [Shared; 2],
    trees: [Result<Tree, String>; 2],
}

impl<'a> Outcomes<'a> {
    fn new(recipe: &'a Recipe, job: Job, start: &State, end: &State) -> Self {
        let images: [Shared; 2] = [start, end].map(|state| Arc::new(state.image.clone()) as _);
        let trees = [0, 1].map(|index| recipe.healthy_tree(&images[index]));
        assert!(trees[usize::from(job != Undo)].is_ok(), "{job:?}: {trees:?}");
        Self { recipe, job, images, trees }
    }

    /// Whether the image is as before the job, and whether as after it. A repair or an undo must
    /// match byte for byte; other jobs may have written to free space.
    fn matches(&self, state: &State) -> [bool; 2] {
        if matches!(self.job, Repair | Undo) {
            return [0, 1].map(|index| same_bytes(&state.image, self.images[index].as_ref()));
        }
        let image: Shared = Arc::new(state.image.clone());
        let thorough = crate::format::Options { thorough: true, ..self.recipe.options() };
        let is_tidy = crate::format::open(&image, &thorough)
            .is_ok_and(|a| a.findings.iter().all(|f| f.fix.is_none()));
        let tree = self.recipe.healthy_tree(&image);
        [0, 1].map(|index| is_tidy && tree == self.trees[index])
    }
}

/// What the next writing run does first.
fn recover(state: &State) -> Result<Simulator, String> {
    let disk = Simulator::new(state, Faults::default());
    Journal::open(disk.clone())
        .and_then(|mut journal| journal.finish())
        .map_err(|error| error.to_string())?;
    Ok(disk)
}

/// Cuts the power at each step of a job and of its recovery. Returns how many states were tried.
fn cut(recipe: &Recipe, job: Job, start: &State, skipped: Option<Sync>) -> Result<usize, String> {
    let disk = Simulator::new(start, Faults { skipped, failing: None });
    perform(recipe, job, &disk).unwrap();
    let outcomes = Outcomes::new(recipe, job, start, &disk.now());
    let mut states = 0;
    for (count, seed) in
        (0..=disk.operations()).flat_map(|n| super::rounds(3).map(move |seed| (n, seed)))
    {
        let need = |holds: bool, what: &str| {
            if holds {
                return Ok(());
            }
            Err(format!("{job:?} cut after operation {count}, seed {seed}: {what}"))
        };
        let state = disk.cut(count, seed);
        let recovery = recover(&state)?;
        let recovered = outcomes.matches(&recovery.now());
        need(recovered.contains(&true), "the volume is neither as before nor as after")?;
        need(count < disk.operations() || recovered[1], "a finished job is not on the disk")?;

        let (image, journal): (Shared, _) = (Arc::new(state.image.clone()), state.journal.clone());
        let unfinished =
            journal.and_then(|journal| journal::unfinished(&image, &(Arc::new(journal) as _)));
        let seen = unfinished.map_or(state.image.clone(), |job| job.preview);
        need(
            outcomes.matches(&State { image: seen, journal: None }) == recovered,
            "a reader sees something else",
        )?;

        let second_count =
            fastrand::Rng::with_seed(seed + count as u64).usize(..=recovery.operations());
        let twice = recover(&recovery.cut(second_count, seed + 2))?;
        need(outcomes.matches(&twice.now()).contains(&true), "cutting the recovery does harm")?;
        states += 2;
        if job == Repair {
            let undoing = Simulator::new(&state, Faults::default());
            let refusal = perform(recipe, Undo, &undoing).err();
            need(
                outcomes.matches(&undoing.now())[0],
                &format!("it cannot be undone: {refusal:?}"),
            )?;
        }
    }
    Ok(states)
}

pub fn cut_every_job(recipe: &Recipe) {
    let sample = recipe.sample();
    let starts = JOBS.into_iter().filter_map(|job| Some((job, start(recipe, job, &sample)?)));
    let states: usize = starts.map(|(job, start)| cut(recipe, job, &start, None).unwrap()).sum();
    println!("{recipe:?}: {states} crash states");
}

pub fn fail_every_write(recipe: &Recipe) {
    let sample = recipe.sample();
    for job in [Repair, Undo, Defragment, Overwrite, Remove, GrowVolume, ShrinkVolume] {
        let Some(start) = start(recipe, job, &sample) else { continue };
        let whole = Simulator::new(&start, Faults::default());
        perform(recipe, job, &whole).unwrap();
        let outcomes = Outcomes::new(recipe, job, &start, &whole.now());
        for failing in (0..whole.operations()).map(|number| (number, number % 2 == 0)) {
            let disk = Simulator::new(&start, Faults { skipped: None, failing: Some(failing) });
            let error = perform(recipe, job, &disk).expect_err("the failure is reported");
            let advice = ["was not changed", "is as it was", "finishes the job"];
            assert!(
                error.kind() == ErrorKind::Io
                    && advice.iter().any(|words| error.to_string().contains(words)),
                "{error}"
            );
            let state = recover(&disk.now()).unwrap().now();
            // A repair that is planned again has new dates, so only its tree can be compared.
            let is_repaired = job == Repair
                && recipe.healthy_tree(&(Arc::new(state.image.clone()) as _)) == outcomes.trees[1];
            assert!(
                is_repaired || outcomes.matches(&state).contains(&true),
                "{job:?}, {failing:?}"
            );
        }
    }
}

#[test]
fn the_simulator_notices_a_missing_sync() {
    let recipe = &super::fat12::RECIPE;
    let start = start(recipe, Repair, &recipe.sample()).unwrap();
    for skipped in [Sync::Image, Sync::Journal, Sync::Directory] {
        assert!(cut(recipe, Repair, &start, Some(skipped)).is_err(), "{skipped:?}");
    }
}

#[test]
fn a_journal_that_is_stale_cut_or_newer_is_never_applied() {
    let recipe = &super::fat12::RECIPE;
    let repaired = start(recipe, Undo, &recipe.sample()).unwrap();
    let whole = repaired.journal.clone().unwrap();
    let mut states =
        vec![State { journal: None, ..after(recipe, Put, &repaired) }, repaired.clone()];
    states[0].journal = Some(whole.clone());
    states[1].journal.as_mut().unwrap().write(8, &[2]);
    for len in (0..crate::device::Device::len(&whole) - 12).step_by(37) {
        let mut state = repaired.clone();
        state.journal.as_mut().unwrap().set_len(len);
        states.push(state);
        let mut state = repaired.clone();
        let byte = crate::device::Device::bytes(&whole, Span::new(len, 1))[0];
        state.journal.as_mut().unwrap().write(len, &[!byte]);
        states.push(state);
    }
    for (index, state) in states.iter().enumerate() {
        let disk = Simulator::new(state, Faults::default());
        assert!(perform(recipe, Undo, &disk).is_err(), "state {index}");
        let _ = Journal::open(disk.clone()).and_then(|mut journal| journal.finish());
        assert!(same_bytes(&disk.now().image, &state.image), "state {index}");
    }
}

/// The old backup GPT lies in the room that the volume gains, just where moved data goes first.
#[test]
fn a_partition_and_its_volume_grow_together_or_not_at_all() {
    let recipe = &super::fat12::RECIPE;
    let (sample, start) = (recipe.sample(), 1 << 20);
    let span = Span::new(start, recipe.size);
    let kind = PartitionType::of_format(Scheme::Gpt, recipe.format);
    let partitions = vec![NewPartition { span, kind, bootable: false, name: String::new() }];
    let disk_len = span.end() + 33 * 512;
    let table = NewTable { scheme: Scheme::Gpt, sector_size: 512, disk_len, seed: 1, partitions };
    let mut image = Overlay::blank(4 << 20);
    for (at, bytes) in table.encode().unwrap() {
        image.write(at, &bytes);
    }
    image.write(start, &sample.bytes(Span::new(0, recipe.size)));
    let open = |image: &Shared| {
        let layout = disk::find_volumes(image, Medium::File, &Default::default()).unwrap();
        let location = layout.only().unwrap().clone();
        let volume = location.open(image, &Default::default()).unwrap();
        assert_eq!(volume.errors().count(), 0);
        assert_eq!(Ok(tree_of(&volume)), recipe.healthy_tree(&sample));
        let findings: Vec<String> = layout.findings.into_iter().map(|it| it.message).collect();
        ((location.span, volume.volume.units.range, findings), location, volume)
    };

    let disk = Simulator::new(&State { image, journal: None }, Faults::default());
    let image: Shared = disk.image();
    let (before, location, volume) = open(&image);
    let plan = resize::plan((&volume, &location.window(&image)), (&image, &location), Size::Max);
    let mut journal = Journal::open(disk.clone()).unwrap();
    journal.apply(JobKind::Resize, &plan.unwrap().change.unwrap(), &Progress::default()).unwrap();
    let after = open(&image).0;
    assert!(after.0.len > 2 << 20 && after.2.is_empty(), "{after:?}");
    for (count, seed) in (0..=disk.operations()).flat_map(|n| super::rounds(2).map(move |s| (n, s)))
    {
        let recovered: Shared = recover(&disk.cut(count, seed)).unwrap().image();
        let seen = open(&recovered).0;
        assert!(seen == before || seen == after, "cut after {count}, seed {seed}: {seen:?}");
    }
}
