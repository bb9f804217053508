//! Known findings that the user does not want counted or fixed: `CODE` or `CODE:PATTERN`.

use super::{Code, Finding, NodeId, Volume, Wildcard};

#[derive(Debug, Clone)]
pub struct IgnoreRule {
    code: Code,
    /// As typed, and name by name, where `None` stands for any number of directories.
    pattern: Option<(String, Vec<Option<Wildcard>>)>,
}

impl IgnoreRule {
    /// A pattern that starts with `/` is matched from the root, and any other at any depth. It is
    /// stricter than a rescue's, since a match too many would hide a fault.
    pub fn new(code: Code, pattern: Option<&str>) -> Self {
        let pattern = pattern.map(|typed| {
            // The root has an empty name.
            let start = typed.starts_with('/').then(|| Wildcard::new(b""));
            let names = typed.split('/').filter(|name| !matches!(*name, "" | "."));
            let steps = names.map(|name| (name != "**").then(|| Wildcard::new(name.as_bytes())));
            (typed.into(), std::iter::once(start).chain(steps).collect())
        });
        Self { code, pattern }
    }

    /// Whether its pattern matches the node, or a directory above it.
    fn matches(&self, volume: &Volume, node: NodeId) -> bool {
        let Some((_, steps)) = &self.pattern else { return true };
        let names: Vec<&[u8]> = volume.ancestry(node).map(|id| volume.name(id)).collect();
        // The numbers of names, from the root down, that the steps so far can have matched.
        let mut depths = vec![0];
        for step in steps {
            depths = match (step, depths.first()) {
                (_, None) => return false,
                (None, Some(&least)) => (least..=names.len()).collect(),
                (Some(wildcard), _) => {
                    let fits = |&depth: &usize| {
                        names.iter().rev().nth(depth).is_some_and(|it| wildcard.matches(it, false))
                    };
                    depths.into_iter().filter(fits).map(|depth| depth + 1).collect()
                }
            };
        }
        !depths.is_empty()
    }
}

impl std::fmt::Display for IgnoreRule {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match &self.pattern {
            Some((typed, _)) => write!(out, "{}:{typed}", self.code.name()),
            None => write!(out, "{}", self.code.name()),
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Ignored {
    No,
    /// Some of the faults of a folded finding. It counts for the others, and its one fix, which
    /// would change them all, is not made.
    Partly,
    Wholly,
}

impl Finding {
    /// A pattern never matches a finding that has no path.
    pub fn ignored_by(&self, rules: &[IgnoreRule], volume: Option<&Volume>) -> Ignored {
        let rules = || rules.iter().filter(|rule| rule.code == self.code);
        if rules().any(|rule| rule.pattern.is_none()) {
            return Ignored::Wholly;
        }
        let Some(volume) = volume else { return Ignored::No };
        let places = if self.count > 1 { 1 + self.others.len() } else { 1 };
        let nodes = self.places().take(places).filter_map(|(node, _)| node);
        match nodes.filter(|&node| rules().any(|rule| rule.matches(volume, node))).count() {
            0 => Ignored::No,
            matched if matched < places => Ignored::Partly,
            _ => Ignored::Wholly,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{Extent, Kind, Units};

    #[test]
    fn a_pattern_matches_its_own_files_and_no_others() {
        let units = Units { noun: "cluster", size: 1, range: Extent::new(0, 1), origin: 0 };
        let mut volume = Volume::new("test", units);
        let var = volume.add(NodeId::ROOT, b"var", Kind::Dir);
        let logs = volume.add(var, b"logs", Kind::Dir);
        let file = volume.add(logs, b"A.LOG", Kind::File);
        let finding = Finding::new(Code::NameInvalid, "").on(file);
        let ignored = |finding: &Finding, code, pattern| {
            finding.ignored_by(&[IgnoreRule::new(code, Some(pattern))], Some(&volume))
        };
        for pattern in ["/var/logs/a.log", "*.log", "/var", "logs/*", "/**/a.*", "/*/logs/", "/"] {
            assert_eq!(ignored(&finding, Code::NameInvalid, pattern), Ignored::Wholly, "{pattern}");
            assert_eq!(ignored(&finding, Code::StreamBroken, pattern), Ignored::No, "{pattern}");
        }
        for pattern in ["/logs", "/*.log", "var/a.log", "a", "/var/logs/a.log/x"] {
            assert_eq!(ignored(&finding, Code::NameInvalid, pattern), Ignored::No, "{pattern}");
        }
        let folded = Finding { count: 2, others: vec![(Some(var), None)], ..finding.clone() };
        assert_eq!(ignored(&folded, Code::NameInvalid, "*.log"), Ignored::Partly);
        assert_eq!(ignored(&folded, Code::NameInvalid, "/var"), Ignored::Wholly);
        assert_eq!(ignored(&finding.on(None), Code::NameInvalid, "*"), Ignored::No);
    }
}
