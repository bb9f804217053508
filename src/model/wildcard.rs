//! Patterns with `*`, `?` and `[a-z]`, which match in any case.

use std::ops::RangeInclusive;

use super::fold_case;
use crate::text;

#[derive(Debug, Clone, PartialEq, Eq)]
enum PatternItem {
    Letter(char),
    /// One character in one of the ranges, or in none of them. `?` is in none of no ranges.
    Set {
        ranges: Vec<RangeInclusive<char>>,
        is_negated: bool,
    },
    Star,
}

fn folded(name: &[u8]) -> Vec<char> {
    let mut folded = Vec::new();
    fold_case(name, &mut folded);
    String::from_utf8_lossy(&folded).chars().collect()
}

/// The set that follows a `[`, and what comes after it. `None` if no `]` closes it.
fn parse_set(typed: &[char]) -> Option<(PatternItem, &[char])> {
    let is_negated = matches!(typed.first(), Some('!' | '^'));
    let typed = &typed[usize::from(is_negated)..];
    let end = 1 + typed.get(1..)?.iter().position(|&c| c == ']')?;
    let (mut ranges, mut members) = (Vec::new(), &typed[..end]);
    while let [first, rest @ ..] = members {
        let (last, rest) =
            if let ['-', last, rest @ ..] = rest { (last, rest) } else { (first, rest) };
        ranges.push(*first..=*last);
        members = rest;
    }
    Some((PatternItem::Set { ranges, is_negated }, &typed[end + 1..]))
}

/// A pattern for a whole name.
#[derive(Debug, Clone)]
pub struct Wildcard {
    items: Vec<PatternItem>,
    /// A name such as `a[1].jpg` also matches itself.
    typed: Vec<char>,
}

impl Wildcard {
    pub fn new(typed: &[u8]) -> Self {
        let typed = folded(&text::unescape(typed));
        let (mut items, mut rest) = (Vec::new(), &typed[..]);
        while let [first, tail @ ..] = rest {
            let (item, tail) = match first {
                '*' => (PatternItem::Star, tail),
                '?' => (PatternItem::Set { ranges: Vec::new(), is_negated: true }, tail),
                '[' => parse_set(tail).unwrap_or((PatternItem::Letter('['), tail)),
                _ => (PatternItem::Letter(*first), tail),
            };
            items.push(item);
            rest = tail;
        }
        Self { items, typed }
    }

    /// Whether it has only letters.
    pub fn is_plain(&self) -> bool {
        self.items.iter().all(|item| matches!(item, PatternItem::Letter(_)))
    }

    pub fn matches(&self, name: &[u8], is_deleted: bool) -> bool {
        self.matches_step(&PathStep::new(name, is_deleted))
    }

    fn matches_step(&self, step: &PathStep) -> bool {
        let fits_but_for_first_letter = || {
            let Some((first, items)) = self.items.split_first() else { return false };
            *first != PatternItem::Star && fits(items, &step.name[1..])
        };
        step.name == self.typed
            || fits(&self.items, &step.name)
            || step.has_lost_first_letter && fits_but_for_first_letter()
    }
}

/// Only the latest star is ever tried again, so the time is at most the product of the lengths.
fn fits(items: &[PatternItem], name: &[char]) -> bool {
    let (mut item, mut at, mut retry) = (0, 0, None);
    while let Some(c) = name.get(at) {
        let is_match = match items.get(item) {
            Some(PatternItem::Star) => {
                item += 1;
                retry = Some((item, at));
                continue;
            }
            Some(PatternItem::Letter(letter)) => letter == c,
            Some(PatternItem::Set { ranges, is_negated }) => {
                ranges.iter().any(|range| range.contains(c)) != *is_negated
            }
            None => false,
        };
        if is_match {
            (item, at) = (item + 1, at + 1);
        } else if let Some((after_star, from)) = retry {
            (item, at) = (after_star, from + 1);
            retry = Some((item, at));
        } else {
            return false;
        }
    }
    items[item..].iter().all(|item| *item == PatternItem::Star)
}

/// The name of a file or of a folder above it.
pub struct PathStep {
    name: Vec<char>,
    /// On FAT, a deleted `IMG_0001.JPG` is shown as `_MG_0001.JPG`. `IMG_*` must still find it.
    has_lost_first_letter: bool,
}

impl PathStep {
    pub fn new(name: &[u8], is_deleted: bool) -> Self {
        Self { name: folded(name), has_lost_first_letter: is_deleted && name.starts_with(b"_") }
    }
}

/// Names with `/` between them. The folders above and between them may be left out, since a rescue
/// puts folders of its own there, and a user may not remember them all.
#[derive(Debug, Clone)]
pub struct PathPattern {
    folders: Vec<Wildcard>,
    /// `None` if the pattern ends with `/`.
    last: Option<Wildcard>,
}

impl PathPattern {
    pub fn new(typed: &[u8]) -> Self {
        let mut steps = typed.split(|&byte| byte == b'/');
        let last = steps.next_back().filter(|last| !last.is_empty()).map(Wildcard::new);
        let folders = steps.filter(|step| !matches!(*step, b"" | b"." | b"**")).map(Wildcard::new);
        Self { folders: folders.collect(), last }
    }

    /// A plain name at the end may be a folder's. One with wildcards may not, or `D*` would match
    /// all that is in `DCIM`.
    pub fn matches(&self, path: &[PathStep]) -> bool {
        let Some((file, folders)) = path.split_last() else { return false };
        let mut folders = folders.iter();
        let mut has_folder = |wanted: &Wildcard| folders.any(|step| wanted.matches_step(step));
        if !self.folders.iter().all(&mut has_folder) {
            return false;
        }
        let Some(last) = &self.last else { return true };
        last.matches_step(file) || last.is_plain() && has_folder(last)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[track_caller]
    fn assert_matches(path: &str, is_deleted: bool, yes: &[&str], no: &[&str]) {
        let steps: Vec<_> =
            path.split('/').map(|step| PathStep::new(step.as_bytes(), is_deleted)).collect();
        let matches = |typed: &str| PathPattern::new(typed.as_bytes()).matches(&steps);
        for typed in yes {
            assert!(matches(typed), "{typed} misses {path}");
        }
        for typed in no {
            assert!(!matches(typed), "{typed} matches {path}");
        }
    }

    #[test]
    fn a_name_matches_as_in_a_shell_but_in_any_case() {
        let yes = ["*", "*.JPG", "ÉT? 1*", "*1*2*", "été [0-9][!a-z].jpg", "*[]2].jpg"];
        assert_matches("Été 12.jpg", false, &yes, &["*.jp", "été", "?", "*[!2].jpg", "*[2.jpg"]);
        assert_matches("a[1].jpg", false, &["a[1].jpg", "a[[]*", "a[*"], &["a[1]*"]);
        assert_matches(&"a".repeat(250), false, &[], &[&("*a".repeat(100) + "b")]);
    }

    #[test]
    fn folders_may_be_left_out() {
        let yes = ["DCIM", "/DCIM/", "dcim/*.jpg", "1*/", "DCIM/**/100CANON/IMG*", "volume/"];
        let no = ["D*", "100CANON/DCIM", "IMG_1.JPG/", "DCIM/*.mov"];
        assert_matches("volume/DCIM/100CANON/IMG_1.JPG", false, &yes, &no);
    }

    #[test]
    fn a_first_letter_that_was_lost_matches_any() {
        assert_matches("_CIM/_MG_1.JPG", true, &["DCIM/IMG_*", "_MG*"], &["*x*", "DSC*"]);
        assert_matches("_MG_1.JPG", false, &["_MG*"], &["IMG*"]);
    }
}
