//! The bottom row: the keys that are of most use just now.

use std::time::Duration;

use ratatui::prelude::*;

use super::app::{App, OpenPlan};
use super::browser::Browser;
use super::keys::{self, Binding, Command, Scope};
use super::tab::Tab;
use super::{theme, widgets};
use crate::model::Kind;

const GAP: usize = 2;
/// A job that is over sooner leaves the keys alone, so that they do not flicker.
const BLINK: Duration = Duration::from_millis(250);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Need {
    High,
    Usual,
    Low,
}

struct KeyHint {
    key: &'static str,
    word: &'static str,
    need: Need,
}

/// `None` for a command that would do nothing here.
fn need_while_browsing(browser: &Browser, command: Command) -> Option<Need> {
    let (document, node) = (&browser.document, browser.place().node);
    let is_file = node.is_some_and(|node| document.volume()[node].kind == Kind::File);
    let in_files = browser.tab == Tab::Files;
    match command {
        Command::Open if browser.tab == Tab::Findings && document.findings.is_empty() => None,
        Command::Open | Command::Escape | Command::Write => Some(Need::High),
        Command::Repair | Command::Defragment | Command::Undo if document.rescue.is_some() => None,
        Command::Repair | Command::Defragment if document.moment.is_some() => None,
        Command::ShowDisk => document.disk_layout.scheme.map(|_| Need::Usual),
        Command::Repair if document.needs_table_repair() => Some(Need::High),
        Command::Repair => document.has_fixes().then_some(Need::High),
        Command::NextAffected(_) if document.conditions.affected.is_empty() => None,

        Command::Undo => document.job_to_undo.map(|_| Need::High),
        Command::Step(_) if browser.tab == Tab::Timeline => None,
        Command::Step(_) | Command::NextVerdict(_) => Some(Need::High),
        Command::NextMark(_) => document.marks.as_ref().map(|_| Need::Usual),
        Command::SetField => Some(Need::Low),
        Command::GoBack => browser.can_go_back().then_some(Need::High),
        Command::Defragment if document.has_errors() => None,
        Command::Defragment if document.stats.fragmented == 0 => Some(Need::Low),
        Command::Extract | Command::ShowFile if node.is_none() => None,
        Command::Extract | Command::NextAffected(_) => {
            Some(if in_files { Need::High } else { Need::Low })
        }
        Command::Read => is_file.then_some(Need::Low),
        Command::ShowEntry | Command::Skip(_) => Some(Need::Low),
        _ => Some(Need::Usual),
    }
}

fn hints(scopes: &[Scope], need: impl Fn(Command) -> Option<Need>) -> Vec<KeyHint> {
    let hint = |binding: &'static Binding| {
        Some(KeyHint {
            key: binding.keys.split(' ').next()?,
            word: binding.hint,
            need: need(binding.command)?,
        })
    };
    keys::within(scopes).filter(|binding| !binding.hint.is_empty()).filter_map(hint).collect()
}

/// The hints in their order, less the least needed of those that do not fit in `room`.
fn line(mut hints: Vec<KeyHint>, room: usize) -> Line<'static> {
    let cells = |hint: &KeyHint| widgets::width(hint.key) + 1 + hint.word.len() + GAP;
    while hints.iter().map(cells).sum::<usize>() > room.saturating_add(GAP)
        && let Some(least) = (0..hints.len()).max_by_key(|&index| hints[index].need)
    {
        hints.remove(least);
    }
    let spans = |hint: KeyHint| {
        [
            Span::raw(" ".repeat(GAP)),
            Span::styled(hint.key, theme::HEADING),
            Span::raw(format!(" {}", hint.word)),
        ]
    };
    hints.into_iter().flat_map(spans).skip(1).collect()
}

pub fn draw(app: &mut App, buffer: &mut Buffer, row: Rect) {
    let mut scopes = app.scopes();
    scopes.retain(|&scope| scope != Scope::Always);
    let fixed = |key, word| KeyHint { key, word, need: Need::High };
    let plain = |command| Some(if command == Command::Escape { Need::High } else { Need::Usual });
    let is_covered = app.popup.is_some() || app.prompt.is_some();
    let left = match app.worker.job() {
        _ if app.prompt.is_some() => vec![fixed("Enter", "OK"), fixed("Esc", "cancel")],
        _ if app.popup.is_some() => hints(&scopes, plain),
        Some(_) if app.worker.is_writing() => vec![fixed("Esc", "stop safely")],
        Some(job) if job.asked.elapsed() > BLINK && app.browser.is_some() => {
            vec![fixed("Esc", "stop")]
        }
        _ => match app.shown() {
            Some(browser) => hints(&scopes, |command| need_while_browsing(browser, command)),
            None => hints(&scopes, |command| match &app.plan {
                Some(OpenPlan::Disk(plan)) if !plan.offers(command) => None,
                _ => plain(command),
            }),
        },
    };
    let right = line(hints(if is_covered { &[] } else { &[Scope::Always] }, plain), usize::MAX);
    let room = usize::from(row.width).saturating_sub(right.width() + GAP);
    widgets::justify(buffer, row, line(left, room), right);
}
