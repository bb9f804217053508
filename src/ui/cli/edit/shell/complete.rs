//! What Tab offers: commands, paths in the volume, and host paths where the grammar takes one.

use std::ffi::OsStr;

use rustyline::completion::{Completer, FilenameCompleter, Pair};
use rustyline::highlight::Highlighter;
use rustyline::hint::Hinter;
use rustyline::validate::Validator;
use rustyline::{Context, Helper};

use super::line::{LineParser, ShellTarget};
use crate::model::Kind;
use crate::text;
use crate::ui::cli::edit::call::absolute;

pub struct Completion<'a> {
    pub target: ShellTarget<'a>,
    pub directory: Vec<u8>,
}

/// The words before the one that `line` ends in, where that one starts, and what it says so far.
fn last_word(line: &str) -> Option<(Vec<String>, usize, String)> {
    // With a letter added there is always a last word, and its quote may still be open.
    let split = |text: &str| {
        ["x", "x'", "x\""].iter().find_map(|end| shlex::split(&format!("{text}{end}")))
    };
    let mut words = split(line)?;
    let mut word = words.pop()?;
    word.pop();
    let mut starts = line.rmatch_indices(' ').map(|(space, _)| space + 1).chain([0]);
    let start = starts.find(|&start| shlex::split(&line[..start]).as_ref() == Some(&words))?;
    Some((words, start, word))
}

/// `word` as the shell must be given it. Backslashes, unlike quotes, keep common prefixes common.
fn quoted(word: &str) -> String {
    let mut quoted = String::new();
    for c in word.chars() {
        if " '\"\\#".contains(c) {
            quoted.push('\\');
        }
        quoted.push(c);
    }
    quoted
}

/// The name of the argument that follows `words`, which start with `command`'s own name.
fn next_argument<'a>(command: &'a clap::Command, words: &[String]) -> Option<&'a str> {
    let takes_value = |word: &str| {
        let mut flags = command.get_arguments().filter(|flag| flag.get_action().takes_values());
        flags.any(|flag| flag.get_long().is_some_and(|long| word.strip_prefix("--") == Some(long)))
    };
    if takes_value(words.last()?) {
        return None;
    }
    let is_positional =
        |pair: &&[String]| !takes_value(&pair[0]) && (pair[1] == "-" || !pair[1].starts_with('-'));
    let given = words.windows(2).filter(is_positional).count();
    Some(command.get_positionals().nth(given)?.get_id().as_str())
}

impl Completion<'_> {
    fn volume_paths(&self, word: &str) -> Option<Vec<Pair>> {
        let (parent, start) = word.split_at(word.rfind('/').map_or(0, |slash| slash + 1));
        let analysis = self.target.open_for_reading().ok()?.analysis;
        let path = absolute(&self.directory, OsStr::new(&format!("{parent}.")));
        let (volume, dir) = (&analysis.volume, analysis.lookup(&path, Kind::Dir).ok()?);
        let mut pairs = Vec::new();
        for &child in volume.children(dir) {
            let name = text::escape(volume.name(child));
            if volume.name_key(name.as_bytes()).starts_with(&volume.name_key(start.as_bytes())) {
                let end = if volume[child].is_dir() { '/' } else { ' ' };
                let replacement = format!("{}{}{end}", quoted(parent), quoted(&name));
                pairs.push(Pair { display: format!("{name}{end}"), replacement });
            }
        }
        pairs.sort_by(|a, b| a.display.cmp(&b.display));
        Some(pairs)
    }
}

impl Completer for Completion<'_> {
    type Candidate = Pair;

    fn complete(
        &self,
        line: &str,
        at: usize,
        _: &Context,
    ) -> rustyline::Result<(usize, Vec<Pair>)> {
        let Some((words, start, word)) = last_word(&line[..at]) else {
            return Ok((at, Vec::new()));
        };
        let LineParser(grammar) = LineParser::new();
        let Some(name) = words.first() else {
            let names = grammar.get_subcommands().map(clap::Command::get_name);
            let pair = |name: &str| Pair { display: name.into(), replacement: format!("{name} ") };
            return Ok((start, names.filter(|name| name.starts_with(&word)).map(pair).collect()));
        };
        match grammar.find_subcommand(name).and_then(|command| next_argument(command, &words)) {
            Some("host") => FilenameCompleter::new().complete_path(line, at),
            Some("path" | "from" | "to" | "address") => {
                Ok((start, self.volume_paths(&word).unwrap_or_default()))
            }
            _ => Ok((at, Vec::new())),
        }
    }
}

impl Hinter for Completion<'_> {
    type Hint = String;
}

impl Highlighter for Completion<'_> {}

impl Validator for Completion<'_> {}

impl Helper for Completion<'_> {}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_last_word_may_be_empty_quoted_or_escaped() {
        for (line, start, word) in [
            ("", 0, ""),
            ("cat ", 4, ""),
            ("cat /a\\ b/c", 4, "/a b/c"),
            ("mv 'x y' \"/a b", 9, "/a b"),
        ] {
            let (_, found_start, found) = last_word(line).unwrap();
            assert_eq!((found_start, found.as_str()), (start, word), "{line}");
        }
    }

    #[test]
    fn flags_and_their_values_are_not_counted_as_arguments() {
        let LineParser(grammar) = LineParser::new();
        for (line, wanted) in [
            ("put -r", Some("host")),
            ("put --headspace 4 - ", Some("path")),
            ("write a --at", None),
            ("get /a", Some("host")),
            ("cat /a", None),
        ] {
            let words = shlex::split(line).unwrap();
            assert_eq!(
                next_argument(grammar.find_subcommand(&words[0]).unwrap(), &words),
                wanted,
                "{line}"
            );
        }
    }
}
