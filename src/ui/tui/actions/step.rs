//! Stepping through a timeline.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::progress::Progress;
use crate::ui::tui::app::{App, reply};
use crate::ui::tui::keys::{Command, Direction};
use crate::ui::tui::tab::Tab;
use crate::ui::tui::timeline::{Moment, States, Timeline};
use crate::write::plan::repair::stop_if_cancelled;
use crate::{error::Result, text};

const STEPPING: &str = "Reading the state";
/// How often the list is drawn while its rows are being filled in.
const REDRAW: Duration = Duration::from_millis(100);

/// The nearest write that changes the findings. It waits for the states that are not yet checked.
fn next_verdict(
    timeline: &Timeline,
    direction: Direction,
    progress: &Progress,
) -> Result<Option<usize>> {
    let (from, len) = (timeline.cursor(), timeline.states.last() + 1);
    let candidates: Vec<usize> = match direction {
        Direction::Forward => (from + 1..len).collect(),
        Direction::Backward => (0..from).rev().collect(),
    };
    for index in candidates {
        while timeline.rows().len() <= index {
            stop_if_cancelled(progress)?;
            std::thread::sleep(Duration::from_millis(5));
        }
        if timeline.rows()[index].changes_findings {
            return Ok(Some(index));
        }
    }
    Ok(None)
}

impl App {
    fn moment(&self) -> Option<Moment> {
        self.browser.as_ref()?.document.moment.clone()
    }

    /// If a timeline has just been opened, shows it and starts to check all its states.
    pub fn start_timeline(&mut self) {
        let Some(Moment { timeline, .. }) = self.moment() else { return };
        if let Some(browser) = &mut self.browser {
            browser.show(Tab::Timeline);
            browser.share(browser.place());
        }
        if let States::Log(_, log) = &timeline.states
            && let Some(warning) = &log.warning
        {
            self.say(text::capitalised(warning));
        }
        self.worker.in_background(move |job| {
            let mut drawn = Instant::now();
            timeline.check_all(|| {
                if drawn.elapsed() >= REDRAW {
                    drawn = Instant::now();
                    job.update(|_| {});
                }
                // Otherwise another partition has been opened.
                Arc::strong_count(&timeline) > 1
            });
            reply(|_| {})
        });
    }

    pub fn step(&mut self, direction: Direction) {
        let Some(Moment { timeline, .. }) = self.moment() else { return };
        match (direction, timeline.cursor()) {
            (Direction::Backward, 0) => self.say("This is the first state"),
            (Direction::Backward, at) => timeline.set_cursor(at - 1),
            (Direction::Forward, at) if at < timeline.states.last() => timeline.set_cursor(at + 1),
            (Direction::Forward, _) => self.say("This is the last state"),
        }
    }

    pub fn go_to_verdict(&mut self, direction: Direction) {
        let Some(Moment { timeline, .. }) = self.moment() else { return };
        let searched = timeline.clone();
        let search = move |progress: &Progress| next_verdict(&searched, direction, progress);
        self.load("Checking the states", search, move |app, found| match (found, direction) {
            (Some(index), _) => {
                timeline.set_cursor(index);
                app.catch_up();
            }
            (None, Direction::Forward) => app.say("No later write changes the findings"),
            (None, Direction::Backward) => app.say("No earlier write changes the findings"),
        });
    }

    /// Takes an address such as `write 12`. False if it is none.
    pub(super) fn goes_to_write(&mut self, typed: &str) -> bool {
        let (Some(Moment { timeline, .. }), Some(number)) =
            (self.moment(), typed.trim().strip_prefix("write"))
        else {
            return false;
        };
        let last = timeline.states.last();
        match number.trim().parse() {
            _ if self.plan.is_some() => self.say("Close the plan first, with Esc"),
            Ok(index) if index <= last => timeline.set_cursor(index),
            _ => self.say(format!("Name a write from 1 to {last}, or 0 for the start")),
        }
        self.catch_up();
        true
    }

    fn is_stepping(&self) -> bool {
        self.worker.job().is_some_and(|job| job.label == STEPPING)
    }

    /// Whether a key only moves the cursor on while a state is being read. Such keys do not wait,
    /// so that the views skip the states that a held key has passed.
    pub fn joins_step(&self, command: Command) -> bool {
        let in_list = self.browser.as_ref().is_some_and(|browser| browser.tab == Tab::Timeline);
        let moves =
            matches!(command, Command::Step(_)) || in_list && matches!(command, Command::Move(_));
        moves && self.is_stepping() && self.typed_ahead.as_ref().is_some_and(Vec::is_empty)
    }

    /// Reads the state that the timeline's cursor is on, unless that is shown.
    pub fn catch_up(&mut self) {
        let (Some(shown), Some(moment)) = (self.document(), self.moment()) else { return };
        let index = moment.timeline.cursor();
        if index == moment.index || self.is_stepping() {
            return;
        }
        if !self.is_free() {
            return self.stay_at_moment();
        }
        let read = move |_: &Progress| Ok(Moment { index, ..moment }.read(Some(&shown)));
        self.load(STEPPING, read, |app, document| {
            app.move_to(document);
            app.catch_up();
        });
    }

    /// Takes the timeline's cursor back to the state that is shown.
    pub fn stay_at_moment(&self) {
        if let Some(moment) = self.moment() {
            moment.timeline.set_cursor(moment.index);
        }
    }
}
