//! Making a plan and changing the choice of fixes. Nothing here writes.

use std::sync::Arc;

use crate::error::{ErrorKind, Result};
use crate::model::Flags;
use crate::progress::Progress;
use crate::ui::tui::app::{App, OpenPlan, reply};
use crate::ui::tui::browser::Browser;
use crate::ui::tui::document::Document;
use crate::ui::tui::keys::Command;
use crate::ui::tui::proposal::{DefragProposal, Moves, RepairProposal};
use crate::ui::tui::views::defrag::DefragPlan;
use crate::ui::tui::views::repair::RepairPlan;
use crate::ui::tui::worker::Effect;
use crate::write::plan::repair::Choice;

impl App {
    pub fn plan_repair(&mut self) {
        let Some(document) = self.document() else { return };
        if self.offers_to_finish(&document) {
            return;
        }
        if document.needs_table_repair() {
            return self.show_disk();
        }
        let plan = move |progress: &Progress| {
            progress.begin_stage("1/3 checking");
            let checked = document.check_for_writing()?.ready_for_repair()?;
            let all_fixes = (&Choice::default(), false);
            Ok((RepairProposal::new(&document, &checked, all_fixes, progress), checked))
        };
        self.load("Planning the repair", plan, |app, (proposal, checked)| {
            let findings = &checked.analysis.findings;
            if findings.is_empty() {
                app.succeed("The volume is clean: there is nothing to repair");
            } else if findings.iter().all(|finding| finding.fix.is_none()) {
                app.say("These problems cannot be repaired; press 4 to see why");
            } else {
                app.plan = Some(OpenPlan::Repair(RepairPlan::new(checked, proposal).into()));
            }
        });
    }

    pub fn plan_defrag(&mut self) {
        self.plan_moves("Planning the defragmentation", DefragProposal::new);
    }

    pub fn plan_relocation(&mut self) {
        if self.preview.is_some() {
            return self.say("This is a preview; Esc returns to the plan");
        }
        let Some(browser) = self.shown() else { return };
        let Some(node) = browser.place().node else { return };
        let volume = browser.document.volume();
        if volume[node].flags.has(Flags::DELETED) {
            return self.say("A deleted entry cannot be moved; x copies it out");
        }
        if volume.extents(node).len() <= 1 {
            return self.succeed("It is not fragmented: there is nothing to move");
        }
        let (path, kind) = (volume.path(node), volume[node].kind);
        self.plan_moves("Planning the move", move |document| {
            DefragProposal::for_entry(document, &path, kind)
        });
    }

    fn plan_moves(
        &mut self,
        label: &'static str,
        propose: impl FnOnce(&Document) -> Result<Arc<DefragProposal>> + Send + 'static,
    ) {
        let Some(document) = self.document() else { return };
        if self.offers_to_finish(&document) {
            return;
        }
        let plan = move |_: &Progress| match propose(&document) {
            Err(error) if error.kind() == ErrorKind::Damaged => Ok(None),
            proposal => proposal.map(Some),
        };
        self.load(label, plan, |app, proposal| match proposal {
            None => app.say("The volume is damaged; press r to repair it first"),
            Some(proposal) if matches!(&proposal.moves, Moves::All(plan) if plan.is_needless) => {
                app.succeed("This format cannot be fragmented")
            }
            Some(proposal) if proposal.bytes_to_move == 0 => {
                app.succeed("Nothing is fragmented: there is nothing to move");
            }
            Some(proposal) => app.plan = Some(OpenPlan::Defrag(DefragPlan::new(proposal).into())),
        });
    }

    pub fn act_on_plan(&mut self, command: Command) {
        let changes_plan = !matches!(command, Command::Move(_) | Command::Scroll(_));
        if changes_plan && !self.is_free() {
            return;
        }
        match (command, &mut self.plan) {
            (_, Some(OpenPlan::Disk(_))) => self.act_on_disk(command),
            (Command::Escape, _) => self.plan = None,
            (Command::Preview, _) => self.when_planned(Self::open_preview),
            (_, Some(OpenPlan::Repair(plan))) => {
                let is_changed = plan.act(command);
                if is_changed {
                    self.replan();
                }
            }
            _ => {}
        }
    }

    /// Runs `next` once the plan matches the chosen fixes.
    pub fn when_planned(&mut self, next: fn(&mut App)) {
        match &self.plan {
            Some(OpenPlan::Repair(plan)) if plan.is_stale => self.after_planning = Some(next),
            _ => next(self),
        }
    }

    fn replan(&mut self) {
        let Some(document) = self.document() else { return };
        let Some(OpenPlan::Repair(plan)) = &mut self.plan else { return };
        (plan.is_stale, self.after_planning) = (true, None);
        let (checked, choice) = (plan.checked.clone(), plan.choice.clone());
        let is_only_safe = plan.is_only_safe;
        self.start("Planning the repair", Effect::Reads, move |job| {
            let proposal =
                RepairProposal::new(&document, &checked, (&choice, is_only_safe), &job.progress);
            reply(|app| {
                let Some(OpenPlan::Repair(plan)) = &mut app.plan else { return };
                plan.accept(proposal);
                if let Some(next) = app.after_planning.take() {
                    next(app);
                }
            })
        });
    }

    fn open_preview(&mut self) {
        let after = match &self.plan {
            Some(OpenPlan::Repair(plan)) => plan.proposal().map(|proposal| proposal.after.clone()),
            Some(OpenPlan::Defrag(plan)) => Some(plan.proposal.after.clone()),
            _ => None,
        };
        let Some(after) = after else { return self.say("The plan changes nothing") };
        let mut preview = Browser::new(after);
        if let Some(earlier) = &self.browser {
            preview.resume(earlier);
        }
        self.preview = Some(preview);
    }
}
