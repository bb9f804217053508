//! Asking before a write, and making it. Until then the image is open for reading only.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::error::{Error, Result};
use crate::format::Analysis;
use crate::job::image::{self, Image, LockedImage, OpenVolume};
use crate::job::repair::{self, Destination, Salvage};
use crate::model::{UsageIndex, Volume};
use crate::progress::Progress;
use crate::text;
use crate::ui::tui::app::{App, AppContext, OpenPlan, reply};
use crate::ui::tui::document::Document;
use crate::ui::tui::popup::Paragraphs;
use crate::ui::tui::proposal::{DefragProposal, Moves, RepairProposal};
use crate::ui::tui::tab::Tab;
use crate::ui::tui::theme::{BAD, CAUTION, GOOD, PLAIN, STRONG};
use crate::ui::tui::worker::Effect;
use crate::write::journal::JobKind;
use crate::write::plan::Change;

/// The live map is made no more often than this, so that it does not slow the work.
const MAP_INTERVAL: Duration = Duration::from_millis(150);

fn why_only_a_copy(image: &Image) -> Option<Error> {
    let has_bad_sectors = !image.device.unreadable().is_empty();
    let bad_sectors =
        has_bad_sectors.then(|| Error::refused("some sectors of the image cannot be read"));
    image.why_not_writable().or(bad_sectors)
}

/// What the repair loses and what it guesses, as the proof measured it.
fn costs(proposal: &RepairProposal) -> Paragraphs {
    let mut paragraphs = Paragraphs::new();
    let lossy: Vec<_> = proposal.repair.steps.iter().filter(|step| step.is_lossy()).collect();
    let (volume, conditions) = (proposal.after.volume(), &proposal.after.conditions);
    let doubtful = conditions.doubtful(volume);
    match lossy.len() {
        0 if doubtful.is_empty() => paragraphs.push((GOOD, "No data is lost.".into())),
        0 => {}
        1 => paragraphs.push((BAD.bold(), "This fix loses data:".into())),
        count => paragraphs.push((BAD.bold(), format!("These {count} fixes lose data:"))),
    }
    for step in lossy {
        let (finding, seen) = (step.finding(), &step.seen_in.volume);
        let what = finding.node.map_or(finding.code.name().into(), |node| seen.shown(node));
        let summary = finding.fix.as_ref().map_or("", |fix| &fix.summary);
        paragraphs.push((PLAIN, format!("• {what}: {summary}")));
    }
    let style = if doubtful.is_empty() { PLAIN } else { CAUTION.bold() };
    paragraphs.push((style, format!("{}.", conditions.tally)));
    for (condition, paths) in doubtful {
        paragraphs.push((PLAIN, format!("• {}: {paths}", condition.name())));
    }
    paragraphs
}

impl App {
    pub fn ask_write(&mut self) {
        if self.is_free() {
            self.when_planned(|app| match &app.plan {
                Some(OpenPlan::Repair(plan)) => match plan.proposal() {
                    Some(proposal) => app.ask_repair(plan.checked.clone(), proposal.clone()),
                    None => app.say("The plan changes nothing"),
                },
                Some(OpenPlan::Defrag(plan)) => app.ask_defrag(plan.proposal.clone()),
                Some(OpenPlan::Disk(_)) => app.ask_table_repair(),
                None => {}
            });
        }
    }

    /// Asks to write in place, or, where that cannot be done, to a copy named with `suffix`.
    pub(super) fn ask_where(
        &mut self,
        (image, what, suffix): (&Image, &str, &'static str),
        (mut paragraphs, in_place): (Paragraphs, String),
        write: impl FnOnce(&mut App, Option<PathBuf>) + 'static,
    ) {
        paragraphs.push((PLAIN, String::new()));
        let is_moment = self.document().is_some_and(|document| document.moment.is_some());
        let in_timeline = is_moment.then(|| Error::refused("a timeline never changes its images"));
        let Some(reason) = in_timeline.or_else(|| why_only_a_copy(image)) else {
            paragraphs.push((PLAIN, in_place));
            return self.ask(&format!("Write the {what} to {}?", self.name), paragraphs, |app| {
                write(app, None)
            });
        };
        let reason = reason.message();
        paragraphs.push((PLAIN, format!("{}.", text::capitalised(reason))));
        paragraphs
            .push((STRONG, "A copy can be written instead, and the image stays as it is.".into()));
        self.ask(&format!("Write the {what} to a copy?"), paragraphs, move |app| {
            app.ask_path("Write the copy to:", app.name_with(suffix), |app, path| {
                write(app, Some(path))
            });
        });
    }

    fn ask_repair(&mut self, checked: OpenVolume, proposal: Arc<RepairProposal>) {
        let mut paragraphs = vec![(STRONG, format!("{}.", proposal.summary()))];
        paragraphs.extend(costs(&proposal));
        let journal = text::host_path(&checked.image.journal);
        let in_place = format!("You can undo this with u. The old data is kept in {journal}.");
        let image = checked.image.clone();
        self.ask_where((&image, "repair", "-repaired.img"), (paragraphs, in_place), |app, copy| {
            if proposal.repair.salvage.is_empty() {
                return app.repair(checked, proposal, copy, None);
            }
            let usual = app.name_with("-salvage");
            app.ask_path("Save data that does not fit in:", usual, |app, directory| {
                app.repair(checked, proposal, copy, Some(directory));
            });
        });
    }

    fn repair(
        &mut self,
        checked: OpenVolume,
        proposal: Arc<RepairProposal>,
        copy: Option<PathBuf>,
        salvage: Option<PathBuf>,
    ) {
        let mut done = format!("Repaired with {}. Press u to undo.", proposal.fixes());
        let tally = proposal.after.conditions.tally;
        if tally.worst().is_doubtful() {
            done += &format!(
                " {}. Press a to see which files now, since the image does not record that.",
                tally.summary()
            );
        }
        if let Some(directory) = &salvage {
            done += &format!(" Data that did not fit is in {}.", text::host_path(directory));
        }
        let (image, planned) = (checked.image.clone(), proposal.repair.after.clone());
        let write = move |destination: Destination, progress: &Progress| {
            let repairs = [(&checked, &proposal.repair)];
            let within_limit = |directory| Salvage { directory, ignore_size_limit: false };
            repair::write(
                None,
                &repairs,
                destination,
                salvage.as_deref().map(within_limit),
                progress,
            )
        };
        match copy {
            Some(path) => self.write_copy(path, move |path, progress| {
                Ok(write(Destination::Copy(&image, path), progress)?.unreadable)
            }),
            None => self.write_in_place("Writing the repair", Some(planned), move |image, job| {
                write(Destination::InPlace(&mut LockedImage::unchanged(image)?), &job.progress)?;
                Ok(done)
            }),
        }
    }

    fn ask_defrag(&mut self, proposal: Arc<DefragProposal>) {
        let paragraphs =
            vec![(STRONG, format!("{} will be moved.", text::size(proposal.bytes_to_move)))];
        let mut in_place = String::from(
            "Moving files cannot be undone, and deleted files may be lost for good. You can stop \
             it safely with Esc. After a power cut, press d again before you use the volume.",
        );
        if let Some(job) = self.document().and_then(|document| document.job_to_undo) {
            in_place
                .insert_str(0, &format!("After this, the last {job} can no longer be undone. "));
        }
        let what = if matches!(proposal.moves, Moves::All(_)) { "defragmentation" } else { "move" };
        let image = proposal.checked.image.clone();
        self.ask_where((&image, what, "-defragmented.img"), (paragraphs, in_place), |app, copy| {
            match copy {
                Some(path) => app.write_copy(path, move |path, progress| {
                    let checked = &proposal.checked;
                    crate::write::journal::refuse_existing(path)?;
                    checked.confirm(&checked.image)?;
                    let change = match &proposal.moves {
                        Moves::All(plan) => Change::reversible(plan.image.clone(), Vec::new()),
                        Moves::One { change, .. } => change.clone(),
                    };
                    checked.image.write_copy(&[(checked.start, change)], path, progress)
                }),
                None => app.write_in_place("Defragmenting", None, move |_, job| {
                    defragment(&proposal, job)
                }),
            }
        });
    }

    pub fn ask_undo(&mut self) {
        let Some(document) = self.document() else { return };
        if !self.is_free() {
            return;
        }
        let journal = text::host_path(&document.opened.image.journal);
        if document.moment.is_some() {
            return self.say("A timeline never changes its images");
        }
        if !document.opened.image.journal.exists() {
            return self.say("Nothing to undo: no earlier repair was found");
        }
        let Some(job) = document.job_to_undo else {
            return self
                .say("Nothing to undo: the image has changed since its journal was written");
        };
        let about = format!(
            "The image will be exactly as before it, including any damage. The old data \
             comes from {journal}."
        );
        self.ask(&format!("Undo the last {job}?"), vec![(PLAIN, about)], |app| {
            app.write_in_place("Undoing", None, |image, _| {
                let undone = image::undo(&image.path, image.named_journal.as_deref())?;
                Ok(format!("Undone: the image is as it was before the {}", undone.name))
            });
        });
    }

    /// No plan can be written over an interrupted job. True if that was asked about instead.
    pub(super) fn offers_to_finish(&mut self, document: &Document) -> bool {
        let Some(finding) = &document.opened.image.unfinished else { return false };
        if document.moment.is_some() || document.opened.image.why_not_writable().is_some() {
            return false;
        }
        let about = format!(
            "{}. It must be finished before anything else is written.",
            text::capitalised(&finding.message)
        );

        self.ask("Finish the interrupted job?", vec![(PLAIN, about)], |app| {
            app.write_in_place("Finishing", None, |image, _| {
                let locked = LockedImage::open(&image.path, image.named_journal.as_deref())?;
                Ok(format!("Finished the {}", locked.finished.unwrap_or("job")))
            });
        });
        true
    }

    /// Runs `write`, and then shows the image as it is, however that went. `planned` is the
    /// volume as a repair expects to leave it.
    pub(super) fn write_in_place(
        &mut self,
        label: &'static str,
        planned: Option<Arc<Analysis>>,
        write: impl FnOnce(&Image, &AppContext) -> Result<String> + Send + 'static,
    ) {
        let Some(document) = self.document() else { return };
        self.preview = None;
        let is_planned = self.plan.is_some();
        self.start(label, Effect::Writes, move |job| {
            let outcome = write(&document.opened.image, job);
            let mut reloaded = document.reload();
            // A plan has shown its changes already.
            if !is_planned
                && let (Ok(reloaded), Some(snapshot)) = (&mut reloaded, &document.snapshot)
            {
                reloaded.marks = snapshot.compare(&reloaded.opened);
            }
            if outcome.is_ok()
                && let (Ok(reloaded), Some(planned)) = (&mut reloaded, planned)
            {
                reloaded.inherit_conditions(&planned.volume);
            }
            reply(|app| {
                let shown = reloaded.map(|document| app.replace(document));
                (app.plan, app.preview) = (None, None);
                match outcome.and_then(|done| shown.map(|()| done)) {
                    Ok(done) => app.succeed(&done),
                    Err(error) => app.fail(&error),
                }
            })
        });
    }

    fn replace(&mut self, document: Document) {
        self.move_to(document);
        if let (Some(browser), Some(OpenPlan::Defrag(plan))) = (&mut self.browser, &self.plan)
            && matches!(plan.proposal.moves, Moves::All(_))
        {
            browser.show(Tab::Map);
        }
    }

    /// `write` returns how many bytes could not be read.
    pub(super) fn write_copy(
        &mut self,
        path: PathBuf,
        write: impl FnOnce(&Path, &Progress) -> Result<u64> + Send + 'static,
    ) {
        self.start("Writing the copy", Effect::Writes, move |job| {
            let written = write(&path, &job.progress);
            reply(move |app| {
                let name = text::host_path(&path);
                match written {
                    Ok(0) => app.succeed(&format!("Wrote {name}; the image is unchanged")),
                    Ok(lost) => app.say(format!(
                        "Wrote {name}, with zeros for {} that could not be read",
                        text::size(lost)
                    )),
                    Err(error) => return app.fail(&error),
                }
                (app.plan, app.preview) = (None, None);
            })
        });
    }
}

fn defragment(proposal: &DefragProposal, job: &AppContext) -> Result<String> {
    let checked = &proposal.checked;
    let mut drawn: Option<Instant> = None;
    let mut on_batch = |volume: &Volume| {
        if drawn.is_none_or(|drawn| drawn.elapsed() >= MAP_INTERVAL) {
            let usage_index = UsageIndex::while_moving(volume);
            job.update(|app| {
                if let Some(OpenPlan::Defrag(plan)) = &mut app.plan {
                    plan.live = Some(usage_index);
                }
            });
            drawn = Some(Instant::now());
        }
    };
    let mut locked = LockedImage::unchanged(&checked.image)?;
    checked.confirm(&locked.image)?;
    let moved = text::size(proposal.bytes_to_move);
    match &proposal.moves {
        Moves::All(plan) => {
            let volume = (checked.analysis.as_ref(), &checked.base, checked.start);
            locked.defragment(plan, volume, &job.progress, &mut on_batch)?;
            Ok(format!("Defragmented: {moved} moved"))
        }
        Moves::One { path, change } => {
            locked.write(JobKind::Edit, &[(checked.start, change.clone())], &job.progress)?;
            Ok(format!("Defragmented {path}: {moved} moved"))
        }
    }
}
