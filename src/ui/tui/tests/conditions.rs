//! What the screen says of each file, and how it handles a flood of them.

use std::sync::Arc;

use insta::assert_snapshot;

use super::{CROSS_LINKED, FRAGMENTED, User};
use crate::device::Span;
use crate::format::Analysis;
use crate::job::image::OpenVolume;
use crate::model::{Code, Condition, Finding, Fix, Kind, NodeId};
use crate::progress::Progress;
use crate::ui::tui::app::OpenPlan;
use crate::ui::tui::browser::Browser;
use crate::ui::tui::proposal::RepairProposal;
use crate::ui::tui::views::repair::RepairPlan;
use crate::write::plan::repair::Choice;

/// Shows the volume as `change` leaves its analysis.
fn pretend(user: &mut User, change: impl FnOnce(&mut Analysis)) -> Arc<Analysis> {
    let document = user.app.document().unwrap();
    let mut analysis = Analysis::clone(&document.analysis);
    change(&mut analysis);
    let analysis = Arc::new(analysis);
    user.app.browser = Some(Browser::new(Arc::new(document.preview(analysis.clone()))));
    analysis
}

/// A healthy volume with one file in each condition, below /photos.
fn one_of_each() -> User {
    let mut user = User::opens(FRAGMENTED);
    pretend(&mut user, |Analysis { volume, .. }| {
        let photos = volume.add(NodeId::ROOT, b"photos", Kind::Dir);
        let raw = volume.add(photos, b"raw", Kind::Dir);
        let [restored, nameless, _] =
            ["a", "b", "c"].map(|name| volume.add(photos, name.as_bytes(), Kind::File));
        let [guessed, incomplete] =
            ["d", "e"].map(|name| volume.add(raw, name.as_bytes(), Kind::File));
        volume.mark_restored(restored, "its size confirms its chain");
        volume.mark_nameless(nameless, "its entry is lost");
        volume.mark_guessed(guessed, 1024, "its end is a guess");
        volume.mark_incomplete(incomplete, 512, "it lacks a cluster");
    });
    user
}

#[test]
fn files_are_marked_by_glyph_and_folders_sum_them_up() {
    let mut user = one_of_each();
    user.has_colour = false;
    user.presses("a a").sees("guessed: its end is a").sees("The first 1 KiB are");
    assert_snapshot!("conditions", user.screen());
    user.sees("½ ▾ photos/").sees("½1 ≈1 ?1 +1").sees("≈ │ │   d").sees("+ │   a").sees("? │   b");
    user.enters(":", "/photos/raw").sees("In this folder, 1 file may");
}

#[test]
fn one_key_steps_through_the_affected_files_worst_first_and_wraps_round() {
    let mut user = one_of_each();
    user.sees("a affected").presses("4");
    for path in ["/photos/raw/e", "/photos/raw/d", "/photos/b", "/photos/a", "/photos/raw/e"] {
        assert_eq!(user.presses("a").selected_path(), path);
    }
    user.presses("A").sees("4 of 4, recoverable: /photos/a");
    User::opens(FRAGMENTED).misses("affected").presses("a").sees("No file is affected");
    User::opens(FRAGMENTED).presses("A").sees("No file is affected");
}

/// A FAT volume on which a file runs into the last cluster of another, after one of its own.
fn with_a_guess() -> (User, String) {
    let mut user = User::opens(super::FAT);
    let mut image = user.presses("r w y").image();
    let document = user.app.document().unwrap();
    let volume = document.volume();
    let is_long =
        |&id: &NodeId| !volume[id].is_dir() && matches!(volume.extents(id), [run] if run.len >= 3);
    let files: Vec<NodeId> = volume.owning_ids().filter(is_long).collect();
    let [host, guest] = [files[0], files[1]].map(|id| volume.extents(id)[0]);
    let tables = volume.regions.iter().filter(|region| region.name.starts_with("FAT"));
    for table in tables {
        let entry = |cluster: u32| table.span.start as usize + 2 * cluster as usize;
        image[entry(guest.last() - 1)..][..2].copy_from_slice(&(host.last() as u16).to_le_bytes());
        image[entry(guest.last())..][..2].fill(0);
    }
    (User::opens_bytes(&image, None), volume.shown(files[1]))
}

#[test]
fn a_guess_is_named_in_the_plan_in_the_question_and_after_the_repair() {
    let (mut user, path) = with_a_guess();
    user.presses("r").sees("guess │").sees("Fix (a guess):").misses("(safe)");
    let screen = user.screen();
    let last_row = screen.lines().nth(20).unwrap();
    assert!(last_row.contains(&format!("≈ guessed: {path}")), "{screen}");
    user.presses("w").sees(&format!("• guessed: {path}")).misses("No data is lost");
    user.presses("y Esc").sees("✓ clean").presses("a").sees(&format!("guessed: {path}"));
    let out = user.path("out");
    user.enters("x", out.to_str().unwrap()).sees("1 file may be damaged.").presses("Esc");
    user.presses("u y").sees("Undone");
}

#[test]
fn the_first_screen_says_what_the_damage_means_and_which_key_to_press() {
    let mut user = User::opens("fat/both-fats-sector-noise");
    user.sees("25 files are safe, 1 may be damaged. Press r to plan a repair.");
    user.sees("11 recoverable").misses("restored").presses("r").sees("11 can be recovered");
    user.presses("w y Esc").sees("1 may be damaged. Press a to see which.").sees("11 restored");
    User::opens(FRAGMENTED).misses("are safe");
}

#[test]
fn the_safe_choice_shortens_no_file() {
    for case in super::corpus() {
        let mut user = User::opens(&case);
        if user.app.document().is_none() || user.presses("r").app.plan.is_none() {
            continue;
        }
        let Some(OpenPlan::Repair(plan)) = &user.presses("s").app.plan else { continue };
        let Some(proposal) = plan.proposal() else { continue };
        let (before, after) = (&plan.checked.analysis.volume, proposal.after.volume());
        let sizes: foldhash::HashMap<_, _> = after
            .walk(NodeId::ROOT)
            .map(|(id, _)| (after.path(id), after.readable_len(id)))
            .collect();
        for (id, _) in before.walk(NodeId::ROOT).filter(|&(id, _)| !before[id].is_dir()) {
            let is_twin = before
                .children(before[id].parent())
                .iter()
                .any(|&other| other != id && before.name(other) == before.name(id));
            // Such a file is empty on the image, and only the declined fix gives it content.
            let is_all_guess = before.damage.get(&id).is_some_and(|it| it.guessed_from == Some(0));
            let size = sizes.get(&before.path(id)).filter(|_| !is_twin && !is_all_guess);
            assert!(
                size.is_none_or(|&size| size >= before.readable_len(id)),
                "{case}: {}",
                before.shown(id)
            );
        }
    }
    let (mut user, _) = with_a_guess();
    user.presses("r s").sees("[ ]").misses("FOUND").presses("w").sees("changes nothing");
}

#[test]
fn the_note_after_a_repair_lets_the_keys_that_it_names_through() {
    let (mut user, path) = with_a_guess();
    user.presses("r w y").sees("─ Note ─").presses("a").sees(&format!("guessed: {path}"));
    with_a_guess().0.presses("r w y").sees("─ Note ─").presses("u y").sees("Undone");
}

#[test]
fn preening_moves_a_guess_to_a_found_file() {
    let (mut user, path) = with_a_guess();
    user.presses("r p")
        .sees("is moved from the file")
        .sees(&format!("½ incomplete: {path}"))
        .sees("≈ guessed: /FOUND.0");
    user.presses("Enter a");
    let browser = user.app.shown().unwrap();
    assert_eq!(
        browser.document.volume().condition(browser.place().node.unwrap()),
        Condition::Incomplete
    );
}

const FLOOD: usize = 100_000;

#[test]
fn findings_and_fixes_scroll_through_100_000_rows_folded_or_not() {
    let finding = |n: usize| {
        let fix = Fix::new(format!("mend number {n}"), []);
        Finding::new(Code::NameInvalid, format!("fault number {n}"))
            .at(Span::new(n as u64, 1))
            .fix(fix)
    };
    let mut user = User::opens(CROSS_LINKED);
    let analysis = pretend(&mut user, |analysis| {
        analysis.findings = (0..FLOOD).map(finding).collect();
        analysis.findings[0].others =
            (0..FLOOD as u64).map(|n| (None, Some(Span::new(n, 1)))).collect();
    });
    user.presses("4")
        .sees("▸ 100000")
        .presses("G")
        .sees("fault number 99999")
        .sees("100000 of 100000");
    assert_eq!(user.presses("g l j j j").sees("4 of 200000").offset(), 2);
    user.presses("h").sees("1 of 100000");

    let checked = OpenVolume { analysis, ..user.app.document().unwrap().opened.clone() };
    user.app.plan = Some(OpenPlan::Repair(RepairPlan::new(checked, Ok(None)).into()));
    user.presses("G").sees("mend number 99999").presses("g l PgDn").sees("of 200000").sees("│ 0x");
}

#[test]
fn planning_says_how_far_it_is_and_esc_stops_it() {
    let mut user = User::opens(CROSS_LINKED);
    user.hurries("r");
    // The job has ended, but the screen has yet to hear of it.
    let done = user.events.recv().unwrap();
    user.sees("Planning the repair… 3/3 comparing █")
        .hurries("Esc")
        .sees("Stopped; nothing was written");
    user.app.handle(done);
    assert!(user.app.plan.is_none());

    let (document, progress) = (user.app.document().unwrap(), Progress::default());
    progress.cancel_flag().store(true, std::sync::atomic::Ordering::Relaxed);
    let checked = document.check_for_writing().unwrap();
    let planned = RepairProposal::new(&document, &checked, (&Choice::default(), false), &progress);
    assert_eq!(planned.err().unwrap().kind(), crate::ErrorKind::Cancelled);
}
