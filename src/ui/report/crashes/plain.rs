//! The summary of a write log, as text for people.

use std::fmt::Write;

use super::{Crashes, ReorderFacts, State, Window};
use crate::model::Condition;
use crate::text;
use crate::ui::report::plain::Paint;

/// How many lines of one kind a window shows. `--json` has more.
const LINES_SHOWN: usize = 6;

/// "write 3", "writes 3-5".
fn writes(first: usize, last: usize) -> String {
    match (first, last) {
        (0, 0) => "before the log".into(),
        (0, _) => format!("before the log, and up to write {last}"),
        _ if first == last => format!("after write {first}"),
        _ => format!("after writes {first}-{last}"),
    }
}

/// The first of `lines` follows the label, and the others are set below it.
fn labelled(label: &str, lines: impl IntoIterator<Item = String>) -> String {
    let labels = std::iter::once(format!("{label}:")).chain(std::iter::repeat(String::new()));
    labels.zip(lines).map(|(label, line)| format!("{label:>10} {line}\n")).collect()
}

fn first_lines(mut lines: Vec<String>) -> Vec<String> {
    if lines.len() > LINES_SHOWN + 1 {
        let more = lines.split_off(LINES_SHOWN).len();
        lines.push(format!("and {more} more; --json lists them"));
    }
    lines
}

impl Window {
    /// "Damaged after writes 3-5".
    pub fn title(&self) -> String {
        let when = writes(self.first, self.last);
        match (self.missing, self.torn) {
            (Some(missing), _) => format!("Damaged if write {missing} is lost, {when}"),
            (_, Some(_)) => format!("Damaged if write {} is torn", self.first),
            _ if self.never_closes() && self.first == 0 => {
                "Damaged from the start to the end".into()
            }
            _ if self.never_closes() => format!("Damaged from write {} to the end", self.first),
            _ => format!("Damaged {when}"),
        }
    }

    /// All of it on one line.
    pub fn in_brief(&self) -> String {
        let codes = self.codes();
        let codes =
            if codes.is_empty() { String::new() } else { format!(" [{}]", codes.join(", ")) };
        let closed =
            self.closed_by.map_or(String::new(), |number| format!(", until write {number}"));
        format!("{}{closed}{codes}; a repair {}", self.title(), self.cost()[0])
    }

    /// The worst first.
    fn cost(&self) -> Vec<String> {
        let when = |write| writes(write, write);
        let mut lines = Vec::new();
        lines.extend(self.unfixable_after.map(|at| format!("cannot make it clean {}", when(at))));
        lines.extend(self.lossy_after.map(|at| format!("loses data {}", when(at))));
        let mut files: Vec<_> = self.harmed.iter().collect();
        files.sort_by_key(|file| std::cmp::Reverse(file.condition));
        for file in files {
            let (path, when) = (text::escape(file.path.as_bytes()), when(file.write));
            lines.push(match file.condition {
                Condition::Incomplete => format!("leaves {path} incomplete {when}"),
                Condition::Guessed => format!("has to guess the content of {path} {when}"),
                _ => format!("saves {path} without its name or folder {when}"),
            });
        }
        if lines.is_empty() { vec!["keeps every file".into()] } else { first_lines(lines) }
    }

    /// The options that show its first state.
    fn options(&self) -> String {
        let missing = self.missing.map(|number| format!(" --missing {number}"));
        let torn = self.torn.map(|sectors| format!(" --torn {sectors}"));
        format!("--write {}{}", self.first, missing.or(torn).unwrap_or_default())
    }
}

impl Crashes {
    /// "w.log: 120 writes, 3 flushes. A crash after 37 of the writes leaves damage, in 4 windows."
    pub fn headline(&self) -> String {
        let (path, total) = (text::escape(self.log.path.as_bytes()), self.log.writes);
        let (writes, flushes) =
            (text::count(total, "write"), text::count(self.log.flushes, "flush"));
        let mut line = format!("{path}: {writes}, {flushes}.");
        let damaged = |is_in_order: bool| {
            let is_one = |it: &&State| it.point.is_in_order() == is_in_order && it.is_damaged();
            self.states.iter().filter(is_one).count()
        };
        let windows = self.windows.iter().filter(|it| it.is_in_order() && it.last > 0).count();
        line += &match damaged(true) {
            0 if total == 0 => return line,
            0 => " The volume is clean after each write.".into(),
            n => format!(
                " A crash after {n} of the writes leaves damage, in {}.",
                text::count(windows, "window")
            ),
        };
        if let Some(reorder) = &self.log.reorder {
            let states = text::count(reorder.states, "state");
            line += &format!(" With a lost or torn write: {} of {states} damaged.", damaged(false));
        }
        match self.windows.iter().filter(|window| window.has_cost()).count() {
            0 if self.windows.is_empty() => {}
            0 => line += " A repair keeps every file.",
            n => {
                line += &format!(
                    " In {}, a repair may not bring every file back.",
                    text::count(n, "window")
                )
            }
        }
        line
    }

    /// What was left out, if there were too many reordered states.
    pub fn bound_reached(&self) -> Option<String> {
        let ReorderFacts { states, possible, bound, per_write, .. } = *self.log.reorder.as_ref()?;
        let [lost, tears] =
            [(per_write?, "write"), (per_write?, "tear")].map(|(n, it)| text::count(n, it));
        Some(format!(
            "The bound of {bound} was reached, so only {states} of {possible} reordered states were \
             checked: for each write, the loss of the last {lost} before it, and up to {tears}. \
             --max-reordered raises the bound."
        ))
    }

    pub fn render(&self, paint: Paint) -> String {
        let mut out = paint.bold(&self.headline()) + "\n";
        if let Some(reorder) = &self.log.reorder {
            let all = format!("Every such state was checked; the bound is {}.", reorder.bound);
            let _ = writeln!(out, "{}", self.bound_reached().unwrap_or(all));
        }
        let mut is_after_brief = false;
        for window in &self.windows {
            if window.is_in_full || !is_after_brief {
                out.push('\n');
            }
            is_after_brief = !window.is_in_full;
            out += &self.render_window(window, paint);
        }
        if self.windows.iter().any(|window| !window.is_in_full) {
            out +=
                "\nA window like an earlier one has only one line; --verbose shows all in full.\n";
        }
        let example = self.windows.iter().find(|it| it.has_cost()).or(self.windows.first());
        if let Some(window) = example {
            let _ = writeln!(
                out,
                "\nFor the report on one state, add `{}`. dufs-inspect takes the same options.",
                window.options()
            );
        }
        out + "\nAt the end of the log:\n"
    }

    pub fn render_window(&self, window: &Window, paint: Paint) -> String {
        if !window.is_in_full {
            return window.in_brief() + "\n";
        }
        let mut out = paint.bold(&window.title()) + "\n";
        if let Some(missing) = window.missing {
            out += &self.render_write("lost", missing);
            out += &self.render_write("stored", window.first);
        } else if let Some(sectors) = window.torn {
            out += &self.render_write("torn", window.first);
            out += &labelled("stored", [format!("the first {}", text::count(sectors, "sector"))]);
        } else {
            out += &self.render_write("opens", window.first);
            out.extend(window.closed_by.map(|number| self.render_write("closes", number)));
        }
        let passing = window.findings.iter().filter(|seen| seen.stays_since.is_none());
        let passing = passing.map(|seen| {
            let (fault, when) = (&seen.fault, writes(seen.first, seen.last));
            format!("[{}] {} ({when})", fault.code, fault.sentence())
        });
        out += &labelled("findings", first_lines(passing.collect()));
        out += &labelled("error", window.error.clone());
        out += &labelled("repair", window.cost());
        let mut lasting: Vec<_> = window
            .findings
            .iter()
            .filter_map(|seen| Some((seen.stays_since?, &seen.fault)))
            .collect();
        lasting.sort_by_key(|&(since, _)| since);
        for alike in lasting.chunk_by(|one, other| one.0 == other.0) {
            let lines = alike.iter().map(|(_, it)| format!("[{}] {}", it.code, it.sentence()));
            out += &labelled("stays", lines);
            out += &self.render_write("since", alike[0].0);
        }
        if let Some(missing) = window.missing {
            let advice = format!("flush between writes {missing} and {}", window.first);
            out += &labelled("try", [advice]);
        }
        out
    }

    fn render_write(&self, label: &str, number: usize) -> String {
        let Ok(at) = self.writes.binary_search_by_key(&number, |report| report.write) else {
            return labelled(label, ["before the log".to_string()]);
        };
        let report = &self.writes[at];
        let mark = report.mark.as_ref().map(|mark| format!(", after the mark '{mark}'"));
        let head = format!("write {number}, {}{}", report.place, mark.unwrap_or_default());
        let mut changes = first_lines(report.changes.clone());
        if changes.is_empty() {
            changes.push("no byte changes".into());
        }
        labelled(label, [head].into_iter().chain(changes.iter().map(|line| format!("  {line}"))))
    }
}
