//! The rules of a repair that hold whatever a format's fixes say. Most of these tests hand the
//! planner a finding of their own making, since no format should offer such a fix.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::sample::{Recipe, content_of, host_file, noise, tree_of};
use super::{RECIPES, fat12};
use crate::device::{Overlay, Shared, Span};
use crate::error::{ErrorKind, Result};
use crate::format::{self, Analysis, Options};
use crate::model::{
    Action, Code, Condition, Extent, Finding, Fix, IgnoreRule, Kind, NodeId, Recovery,
};
use crate::progress::Progress;
use crate::write::plan::edit::Edit;
use crate::write::plan::repair::{self, Choice, Halt, Repair};

const FAT: Recipe = fat12::RECIPE;
const PREEN: Choice =
    Choice { declined: Vec::new(), ignored: Vec::new(), salvage: false, lossless: true };

fn plan(before: &Analysis, image: &Shared, choice: &Choice) -> Result<Repair> {
    repair::plan(&Arc::new(before.clone()), image, choice, None, &Progress::default())
}

fn node(analysis: &Analysis, path: &str) -> NodeId {
    analysis.volume.lookup(path.as_bytes(), Kind::File).unwrap()
}

fn finding(node: impl Into<Option<NodeId>>, actions: impl Into<Vec<Action>>) -> Finding {
    Finding::new(Code::ChainLoop, "is made up").on(node).fix(Fix::new("mend it", actions))
}

/// `image` with `bytes` in a field of the entry at `path`.
fn with_field(image: &Shared, path: &str, field: &str, bytes: &[u8]) -> Shared {
    let analysis = FAT.open(image);
    let fields = analysis.entry(node(&analysis, path)).unwrap().fields;
    let mut changed = Overlay::new(image.clone());
    changed.write(fields.iter().find(|found| found.name == field).unwrap().span.start, bytes);
    Arc::new(changed)
}

/// The FAT sample with one more file, whose entry is wiped.
fn with_lost_chain(image: &Shared, content: &[u8]) -> Shared {
    let put = Edit::Put { entries: &host_file(content), path: b"/LOST", kind: None };
    let image = FAT.edited(image, &put).unwrap();
    let analysis = FAT.open(&image);
    let mut wiped = Overlay::new(image);
    wiped.zero(analysis.entry_span(node(&analysis, "/LOST")).unwrap());
    Arc::new(wiped)
}

#[test]
fn a_fix_that_harms_a_sound_file_is_refused() {
    let image = FAT.sample();
    let mut before = FAT.open(&image);
    let victim = node(&before, "/docs/old/Note");
    let data = Span::new(before.volume.offset_in(victim, 600).unwrap(), 1);
    for (action, harm) in [(Action::Zero(data), "change"), (Action::Drop(victim), "lose")] {
        before.findings = vec![finding(None, [action])];
        let refusal = plan(&before, &image, &Choice::default()).err().unwrap();
        assert!(refusal.message().contains(&format!("{harm} /docs/old/Note")), "{refusal}");
    }
}

#[test]
fn what_a_fix_takes_from_a_damaged_file_is_measured() {
    let image = FAT.sample();
    let mut before = FAT.open(&image);
    let file = node(&before, "/long.bin");
    let data = Span::new(before.volume.offset_in(file, 600).unwrap(), 100);
    before.volume.mark_restored(file, "for the test");
    before.findings = vec![finding(file, [Action::Zero(data)])];
    assert!(!before.findings[0].is_lossy());

    let repair = plan(&before, &image, &Choice::default()).unwrap();
    assert_eq!((repair.outcomes[0].lost, repair.steps[0].is_lossy()), (100, true));
    let condition = repair.after.volume.condition(node(&repair.after, "/long.bin"));
    assert_eq!(condition, Condition::Incomplete);

    let preened = plan(&before, &image, &PREEN).unwrap();
    assert!(preened.is_empty() && preened.outcomes[0].is_lossy() && !preened.outcomes[0].is_fixed);
}

#[test]
fn freeing_data_is_a_loss_whether_or_not_the_model_gives_it_an_owner() {
    let image = with_lost_chain(&FAT.sample(), &noise(7, 1024));
    let checked = FAT.open(&image);
    let lost =
        |before: &Analysis| plan(before, &image, &Choice::default()).unwrap().outcomes[0].lost;
    assert_eq!(lost(&checked), 0);

    let orphan = checked.volume.children(NodeId::ORPHANS)[0];
    let chain = checked.volume.extents(orphan).to_vec();
    let mut before = checked.clone();
    before.findings =
        vec![finding(None, Vec::from_iter(chain.iter().copied().map(Action::Release)))];
    assert_eq!(lost(&before), 1024);

    before.volume.set_extents(orphan, &[]);
    assert_eq!(lost(&before), 1024);

    before.volume.empty_structures = chain;
    assert_eq!(lost(&before), 0);
}

#[test]
fn freeing_zeros_is_no_loss() {
    let image = with_lost_chain(&FAT.sample(), &[0; 1024]);
    let repair = plan(&FAT.open(&image), &image, &PREEN).unwrap();
    assert!(repair.outcomes.iter().all(|outcome| outcome.is_fixed && !outcome.is_lossy()));
    assert!(!repair.is_empty() && tree_of(&repair.after) == tree_of(&FAT.open(&FAT.sample())));
}

#[test]
fn preen_files_the_guessed_part_apart_in_every_format() {
    for recipe in RECIPES {
        let (image, unit) = (recipe.sample(), recipe.stride());
        let healthy = recipe.open(&image);
        let file = node(&healthy, "/docs/split.bin");
        let content = content_of(&healthy, file);
        for certain in [0, 2 * unit, 2 * unit + 5] {
            let mut before = healthy.clone();
            before.volume.mark_guessed(file, certain as u64, "for the test");
            before.findings = vec![finding(file, [Action::store(file)])];
            let case = format!("{recipe:?}, {certain}");
            let after = plan(&before, &image, &PREEN).expect(&case).after;
            assert!(after.errors().next().is_none(), "{case}");
            let [(kept, cut), (rest, guess)] = after.volume.affected_files()[..] else {
                panic!("{case}: {:?}", after.volume.affected_files())
            };
            assert_eq!(
                [cut.condition, guess.condition],
                [Condition::Incomplete, Condition::Guessed]
            );
            assert_eq!(kept, node(&after, "/docs/split.bin"), "{case}");
            // A format that counts sizes in blocks pads every file.
            let (writer, mut padded) = (healthy.writer().unwrap(), content[..certain].to_vec());
            padded.resize(writer.stored_size(certain as u64) as usize, 0);
            assert!(content_of(&after, kept) == padded, "{case}");
            let from = certain - certain % healthy.volume.units.size as usize;
            assert!(content_of(&after, rest) == content[from..], "{case}");
            let found = writer.rules().found_directory;
            assert_eq!(after.volume.shown(rest), format!("/{found}/split.bin"), "{case}");
        }
    }
}

#[test]
fn preen_writes_nothing_by_a_guessed_geometry() {
    let image = with_lost_chain(&FAT.sample(), &noise(7, 1024));
    let mut before = FAT.open(&image);
    before.volume.geometry_guess = Some("two sizes fit");
    let preened = plan(&before, &image, &PREEN).unwrap();
    assert!(preened.is_empty() && preened.halt == Some(Halt::GeometryGuessed("two sizes fit")));
    assert!(!plan(&before, &image, &Choice::default()).unwrap().is_empty());
}

/// A lost chain and an invalid name, and a check in which the name has yet to come to light.
fn with_a_hidden_fault() -> (Shared, Analysis) {
    let put = Edit::Put { entries: &host_file(b"text"), path: b"/NAME", kind: None };
    let image = with_lost_chain(&FAT.edited(&FAT.sample(), &put).unwrap(), &noise(7, 1024));
    let image = with_field(&image, "/NAME", "short name", b"NA?E");
    let mut before = FAT.open(&image);
    assert_eq!(before.findings.len(), 2, "{:?}", before.findings);
    before.findings.retain(|finding| finding.code != Code::NameInvalid);
    (image, before)
}

fn verdicts(repair: &Repair) -> Vec<(bool, bool)> {
    let outcomes = repair.outcomes.iter();
    outcomes
        .map(|outcome| (outcome.finding().code == Code::NameInvalid, outcome.is_fixed))
        .collect()
}

#[test]
fn an_ignored_code_is_left_in_a_later_round_too() {
    let (image, before) = with_a_hidden_fault();
    let repair = plan(&before, &image, &Choice::default()).unwrap();
    assert_eq!(verdicts(&repair), [(false, true), (true, true)]);

    let choice =
        Choice { ignored: vec![IgnoreRule::new(Code::NameInvalid, None)], ..Choice::default() };
    let repair = plan(&before, &image, &choice).unwrap();
    assert_eq!(verdicts(&repair), [(false, true), (true, false)]);
    node(&repair.after, "/NA?E");
}

#[test]
fn each_finding_is_asked_about_once_in_whichever_round() {
    let (image, hidden) = with_a_hidden_fault();
    for before in [hidden, FAT.open(&image)] {
        let mut asked = Vec::new();
        let mut ask = |_: &Analysis, finding: &Finding| {
            asked.push(finding.code);
            Ok(finding.code != Code::NameInvalid)
        };
        let (before, progress) = (Arc::new(before), Progress::default());
        let repair =
            repair::plan(&before, &image, &Choice::default(), Some(&mut ask), &progress).unwrap();
        assert!(asked.len() == 2 && asked[0] != asked[1], "{asked:?}");
        assert!(verdicts(&repair).iter().all(|(is_declined, is_fixed)| is_declined != is_fixed));
        node(&repair.after, "/NA?E");
    }
}

#[test]
fn fixed_means_that_the_next_check_does_not_find_it() {
    let image = with_lost_chain(&FAT.sample(), &noise(7, 1024));
    let mut before = FAT.open(&image);
    before.findings.push(finding(None, [Action::Recompute]));
    for (declined, expected) in [(0, [false, true]), (1, [true, true])] {
        let choice = Choice { declined: vec![declined], ..Choice::default() };
        let outcomes = plan(&before, &image, &choice).unwrap().outcomes;
        assert_eq!(Vec::from_iter(outcomes.iter().map(|outcome| outcome.is_fixed)), expected);
    }
}

#[test]
fn found_files_go_where_no_deleted_file_lies() {
    let photo = noise(8, 512);
    let put = Edit::Put { entries: &host_file(&photo), path: b"/docs/PHOTO.JPG", kind: None };
    let image = with_lost_chain(&FAT.edited(&FAT.sample(), &put).unwrap(), &noise(7, 1024));
    // An edit refuses a damaged volume, so the photo is deleted by a fix.
    let mut deleting = FAT.open(&image);
    let file = node(&deleting, "/docs/PHOTO.JPG");
    let release = Action::Release(deleting.volume.extents(file)[0]);
    deleting.volume.mark_restored(file, "for the test");
    deleting.findings.push(finding(file, [Action::Drop(file), release]));
    let choice = Choice { declined: vec![0], ..Choice::default() };
    let image: Shared = plan(&deleting, &image, &choice).unwrap().image;

    let intact_files = |image: &Shared| {
        let seen = format::open(image, &Options { deleted: true, ..FAT.options() }).unwrap();
        let intact =
            seen.volume.ids().filter(|&id| seen.volume[id].recovery() == Some(Recovery::Intact));
        intact.map(|id| content_of(&seen, id)).collect::<Vec<_>>()
    };
    let repair = plan(&FAT.open(&image), &image, &PREEN).unwrap();
    node(&repair.after, "/FOUND.000");
    assert!(intact_files(&image).contains(&photo));
    assert!(intact_files(&(repair.image as Shared)) == intact_files(&image));
}

#[test]
fn no_new_directory_takes_a_cluster_that_a_declined_entry_points_to() {
    let image = with_lost_chain(&FAT.sample(), &noise(7, 1024));
    let repair = plan(&FAT.open(&image), &image, &PREEN).unwrap();
    let usual = repair.after.volume.first_unit(node(&repair.after, "/FOUND.000")).unwrap();

    // The file is empty, so the model has no use for the free cluster that its entry names.
    let image = with_field(&image, "/empty.dat", "first cluster", &(usual as u16).to_le_bytes());
    let before = FAT.open(&image);
    let file = node(&before, "/empty.dat");
    let declined = before.findings.iter().position(|finding| finding.node == Some(file)).unwrap();
    let choice = Choice { declined: vec![declined], ..Choice::default() };
    let repair = plan(&before, &image, &choice).unwrap();
    let found = repair.after.volume.extents(node(&repair.after, "/FOUND.000"));
    assert_ne!(found, [Extent::unit(usual)]);
    assert!(!repair.outcomes[declined].is_fixed && repair.after.volume.cross_linked.is_empty());
}

#[test]
fn planning_reports_progress_and_stops_when_cancelled() {
    let image = with_lost_chain(&FAT.sample(), &noise(7, 1024));
    let (before, progress) = (Arc::new(FAT.open(&image)), Progress::default());
    let plan = || repair::plan(&before, &image, &Choice::default(), None, &progress);
    assert!(plan().is_ok() && matches!(progress.position(), (done, all) if done == all && all > 0));
    progress.cancel_flag().store(true, Relaxed);
    assert_eq!(plan().err().unwrap().kind(), ErrorKind::Cancelled);
}
