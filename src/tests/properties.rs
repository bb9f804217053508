//! What holds for any damage by the sector, and any choice of fixes.

use std::sync::Arc;

use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::{Config, RngAlgorithm, TestError, TestRng, TestRunner};

use super::sample::{Recipe, content_of, flatten, keep, noise, repair, same_bytes};
use super::simulator::{Faults, Simulator, State};
use super::truth::{Truth, Verdict, files_after};
use crate::device::{Device, Overlay, Shared, Span};
use crate::error::ErrorKind;
use crate::format::{self, Analysis};
use crate::model::{Condition, Kind, NodeId, Runs};
use crate::progress::Progress;
use crate::recover::destroyed::{Fill, SECTOR};
use crate::write::journal::{JobKind, Journal};
use crate::write::plan::repair::{self, Choice, Repair};

#[derive(Debug, Clone)]
struct Blow {
    at: u64,
    sectors: u64,
    fill: Fill,
    /// The same place in the next region too, if that is a copy of this one.
    hits_copy: bool,
}

#[derive(Debug, Clone, Copy)]
enum Fixes {
    All,
    Preen,
    /// All but the findings whose index, modulo 8, has its bit set.
    Without(u8),
}

/// The sectors of metadata that hold anything.
fn targets(truth: &Truth) -> Vec<u64> {
    let volume = &truth.healthy.volume;
    let mut spans = volume.metadata();
    spans.extend(volume.ids().filter_map(|id| truth.healthy.entry_span(id)));
    let with_data = spans.into_iter().flat_map(|span| truth.image.data_in(span));
    let mut sectors: Vec<u64> =
        with_data.flat_map(|span| span.start / SECTOR..span.end().div_ceil(SECTOR)).collect();
    sectors.sort_unstable();
    sectors.dedup();
    let offsets = sectors.into_iter().map(|sector| sector * SECTOR);
    offsets.filter(|&at| !truth.image.is_zero(Span::new(at, SECTOR))).collect()
}

fn blow(targets: Vec<u64>) -> impl Strategy<Value = Blow> {
    let fill = select(&[Fill::Zeros, Fill::Erased, Fill::Noise][..]);
    (select(targets), select(&[1, 1, 1, 2, 4][..]), fill, any::<bool>())
        .prop_map(|(at, sectors, fill, hits_copy)| Blow { at, sectors, fill, hits_copy })
}

fn fixes() -> impl Strategy<Value = Fixes> {
    prop_oneof![Just(Fixes::All), Just(Fixes::Preen), any::<u8>().prop_map(Fixes::Without)]
}

fn strike(truth: &Truth, blows: &[Blow]) -> (Shared, Vec<Span>) {
    let (mut image, mut damage) = (Overlay::new(truth.image.clone()), Vec::new());
    for blow in blows {
        let mut starts = vec![blow.at];
        for pair in truth.healthy.volume.regions.windows(2) {
            let (first, second) = (pair[0].span, pair[1].span);
            if blow.hits_copy && first.contains(blow.at) && first.len == second.len {
                starts.push(blow.at + (second.start - first.start));
            }
        }
        for at in starts {
            let len = (blow.sectors * SECTOR).min(image.len().saturating_sub(at)) as usize;
            let bytes = match blow.fill {
                Fill::Zeros => vec![0; len],
                Fill::Erased => vec![0xFF; len],
                Fill::Noise => noise(1000 + at, len),
            };
            image.write(at, &bytes);
            damage.push(Span::new(at, len as u64));
        }
    }
    (Arc::new(image), damage)
}

pub fn run(recipe: &Recipe) {
    let truth = Truth::of(recipe);
    let cases = super::rounds(150).end as u32;
    let config =
        Config { cases, failure_persistence: None, max_shrink_iters: 100, ..Config::default() };
    let mut runner =
        TestRunner::new_with_rng(config, TestRng::deterministic_rng(RngAlgorithm::ChaCha));
    let trials = (prop::collection::vec(blow(targets(&truth)), 1..=2), fixes());
    let outcome = runner.run(&trials, |(blows, fixes)| {
        let (image, damage) = strike(&truth, &blows);
        judge(recipe, &truth, (&image, &damage), fixes).map_err(|fault| {
            keep(recipe, "sectors", image.as_ref());
            TestCaseError::fail(fault)
        })
    });
    match outcome {
        Ok(()) => {}
        Err(TestError::Fail(fault, trial)) => panic!("{fault}, after {trial:?}"),
        Err(TestError::Abort(why)) => panic!("{why}"),
    }
}

fn judge(
    recipe: &Recipe,
    truth: &Truth,
    (image, damage): (&Shared, &[Span]),
    fixes: Fixes,
) -> Verdict {
    let before = match format::open(image, &recipe.options()) {
        // Without its header a volume may be declined, which does no harm.
        Err(error) if error.kind() == ErrorKind::Unrecognised => return Ok(()),
        opened => opened.and_then(|checked| repair::prepare(Arc::new(checked), image)),
    };
    let before = before.map_err(|error| error.to_string())?;
    let mut choice = Choice { salvage: true, ..Choice::default() };
    match fixes {
        Fixes::All => {}
        Fixes::Preen => choice.lossless = true,
        Fixes::Without(bits) => {
            choice.declined =
                (0..before.findings.len()).filter(|n| bits >> (n % 8) & 1 == 1).collect();
        }
    }
    let plan = repair::plan(&before, image, &choice, None, &Progress::default())
        .map_err(|error| error.to_string())?;
    if choice.lossless && plan.steps.iter().any(|step| step.is_lossy()) {
        return Err("--preen makes a lossy fix".into());
    }

    let result: Shared = Arc::new(flatten(plan.image.as_ref()));
    let checked_afresh = recipe.open(&result);
    no_sound_file_changes(&before, &plan, &checked_afresh)?;
    nothing_new_is_broken(&before, &checked_afresh, &result)?;
    undo_restores_every_byte(image, &plan)?;
    if before.volume.geometry_guess.is_none() {
        let after = files_after(&before, Some(&plan));
        truth.require_spared_files(damage, &after)?;
        for file in truth.files.iter().filter(|file| !file.data_is_in(damage)) {
            file.require_marked_if_wrong(&after)?;
        }
        certain_bytes_are_right(truth, damage, &before)?;
    }
    Ok(())
}

fn no_sound_file_changes(before: &Analysis, plan: &Repair, after: &Analysis) -> Verdict {
    let volume = &before.volume;
    let is_sound = |id| volume.condition(id) == Condition::Sound;
    for (id, _) in volume.walk(NodeId::ROOT) {
        if volume[id].kind != Kind::File || !is_sound(id) {
            continue;
        }
        let (path, content) = (volume.shown(id), content_of(before, id));
        // A directory above it may have been given another name.
        let is_kept = if volume.ancestry(id).all(is_sound) {
            let found = after.volume.lookup(&volume.path(id), Kind::File);
            found.is_ok_and(|new| content_of(after, new) == content)
        } else {
            files_after(before, Some(plan)).iter().any(|file| file.content == content)
        };
        if !is_kept {
            return Err(format!("{path} was sound, and has changed"));
        }
        if let Ok(new) = after.volume.lookup(&volume.path(id), Kind::File)
            && after.volume.condition(new).is_doubtful()
        {
            return Err(format!("{path} was sound, and is now doubtful"));
        }
    }
    Ok(())
}

/// No more units are shared than were, and a repair of what is left ends clean.
fn nothing_new_is_broken(before: &Analysis, after: &Analysis, image: &Shared) -> Verdict {
    let newly_shared = after.volume.cross_linked.without(&before.volume.cross_linked);
    if !newly_shared.is_empty() {
        return Err(format!("the repair cross-links {}", after.volume.units.name(&newly_shared)));
    }
    let rest = repair(after, image).map_err(|error| format!("the next repair fails: {error}"))?;
    match rest.as_ref().map_or(after, |rest| &rest.after).errors().next() {
        Some(left) => Err(format!("the next repair leaves {}", left.message)),
        None => Ok(()),
    }
}

fn undo_restores_every_byte(image: &Shared, plan: &Repair) -> Verdict {
    let start = State { image: flatten(image.as_ref()), journal: None };
    let disk = Simulator::new(&start, Faults::default());
    let mut journal = Journal::open(disk.clone()).unwrap();
    let is_changed = journal.apply(JobKind::Repair, &plan.change(), &Progress::default()).unwrap();
    if !same_bytes(&disk.now().image, plan.image.as_ref()) {
        return Err("what is written is not what was proved".into());
    }
    if is_changed {
        journal.undo().map_err(|error| error.to_string())?;
    }
    if !same_bytes(&disk.now().image, image.as_ref()) {
        return Err("the undo does not restore every byte".into());
    }
    Ok(())
}

/// `--preen` leaves these bytes under the file's own path.
fn certain_bytes_are_right(truth: &Truth, damage: &[Span], before: &Analysis) -> Verdict {
    for file in truth.files.iter().filter(|file| !file.data_is_in(damage)) {
        if let Ok(id) = before.volume.lookup(file.path.as_bytes(), Kind::File)
            && before.volume.condition(id) == Condition::Guessed
            && let Some(certain) = before.volume.damage[&id].guessed_from
        {
            let read = content_of(before, id);
            let mut pairs = read.iter().zip(&file.content).take(certain as usize);
            if pairs.any(|(read, written)| read != written) {
                return Err(format!("the {certain} certain bytes of {} are wrong", file.path));
            }
        }
    }
    Ok(())
}
