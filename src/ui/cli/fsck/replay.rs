//! `--log`: checking the image as a crash after each write would leave it.

use std::sync::Arc;

use super::run::ImageCheck;
use crate::device::Span;
use crate::device::write_log::{CrashPoint, WriteLog};
use crate::error::Result;
use crate::job::image::{Image, Logged};
use crate::job::replay::{self, Reordering, Replay};
use crate::progress::Progress;
use crate::sys::parallel;
use crate::text;
use crate::ui::cli::{exit, note};
use crate::ui::report::Status;
use crate::ui::report::crashes::{Crashes, LogFacts, ReorderFacts, State, WriteReport};
use crate::ui::report::verdict::Verdict;

/// The log is checked in about this many parts, side by side. Each starts with a full check, so
/// more parts would share the work more evenly, but add to it.
const PARTS: usize = 12;
const MIN_PART_LEN: usize = 64;

impl ImageCheck<'_> {
    pub fn replay(&mut self, image: &Image, logged: &Logged) -> Result<()> {
        let (arguments, log) = (self.arguments, &logged.log);
        let selection = arguments.selection();
        let reordering = arguments.reorder.then(|| Reordering::new(log, arguments.max_reordered));
        let (mut states, checks) = self.check_states(image, log, reordering.as_ref());
        let before = states.remove(0);
        let misuse = already_written(image, log).inspect(|warning| note(warning));
        let facts = LogFacts {
            path: logged.path.to_string_lossy().into(),
            writes: log.count(),
            flushes: log.flushes,
            sector_size: log.sector_size,
            before: before.verdict.status,
            checks,
            warnings: log.warning.iter().cloned().chain(misuse).collect(),
            reorder: reordering.map(|all| {
                let (states, possible) = (all.count(all.reach), all.count(u64::MAX));
                let per_write = (states < possible).then_some(all.reach);
                let (bound, bound_reached) = (arguments.max_reordered, per_write.is_some());
                ReorderFacts { states, possible, bound, bound_reached, per_write }
            }),
        };
        let mut crashes = Crashes::new(facts, before, states);
        let numbers = crashes.choose_writes(arguments.verbose);
        crashes.writes =
            parallel::map_each(&numbers, |&number| WriteReport::of(image, log, number, &selection));
        // If the image or the log went away, the verdicts were made of zeros.
        image.device.require_present()?;
        if crashes.status() != Status::Clean {
            self.outcome.status |= exit::ERRORS_LEFT;
        }
        self.outcome.crashes = Some(crashes);
        self.check(image, None).map(drop)
    }

    /// Every state, from the one before the first write, and how many checks that took.
    fn check_states(
        &self,
        image: &Image,
        log: &WriteLog,
        reordering: Option<&Reordering>,
    ) -> (Vec<State>, u64) {
        let (selection, policy) = (self.arguments.selection(), &self.policy);
        let progress = &self.interrupts.progress;
        let len_of = |write: usize| if write == 0 { 0 } else { log.write(write).span.len };
        let writes: Vec<usize> = (0..=log.count()).collect();
        progress.start(writes.iter().map(|&write| len_of(write)).fold(0, u64::saturating_add));
        let parts: Vec<_> = writes.chunks(writes.len().div_ceil(PARTS).max(MIN_PART_LEN)).collect();
        let check = |state: &Image| {
            let verdict = || Verdict::of(state, &selection, policy);
            if parts.len() > 1 { parallel::alone(verdict) } else { verdict() }
        };
        let checked = parallel::map_each(&parts, |part| {
            let mut replay = Replay::new(image, check);
            let mut states = Vec::new();
            for &write in *part {
                let reordered = reordering.filter(|_| write > 0).into_iter();
                let points = reordered.flat_map(|all| all.of(write));
                for point in std::iter::once(CrashPoint::from(write)).chain(points) {
                    // A search inside a check would take over the progress bar.
                    let verdict = Progress::default().watch(|| replay.at(point));
                    states.push(State { point, verdict });
                }
                progress.advance(len_of(write));
            }
            (states, replay.checks)
        });
        let checks = checked.iter().map(|(_, checks)| checks).sum();
        (checked.into_iter().flat_map(|(states, _)| states).collect(), checks)
    }
}

/// QEMU and dm-log-writes also write to the image, and it is easy to name that one by mistake.
fn already_written(image: &Image, log: &Arc<WriteLog>) -> Option<String> {
    let spans = Span::merged((1..=log.count()).map(|number| log.write(number).span).collect());
    let ends = [0.into(), log.count().into()];
    (!spans.is_empty() && replay::is_same(log, ends, spans.into_iter())).then(|| {
        format!(
            "{} is the same before and after the log. If the recording changed it, these states \
             never existed; name a copy from before the recording",
            text::host_path(&image.path)
        )
    })
}
