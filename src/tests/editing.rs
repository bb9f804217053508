//! Random edits and defragmentations, compared with a map from path to content after each.

use std::sync::Arc;

use super::sample::{Recipe, Tree, flatten, host_file, noise};
use crate::device::{Memory, Shared};
use crate::error::{ErrorKind, Result};
use crate::format::{self, Options};
use crate::write::plan::defrag;
use crate::write::plan::edit::{self, Edit};

const NAMES: [&str; 8] =
    ["a", "b.txt", "Mixed.Case", "LONG N~1", "long name 1", "long name 2", "é", "z"];

fn is_within(path: &str, top: &str) -> bool {
    path.strip_prefix(top).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}

struct Trial {
    options: Options,
    headspace: u32,
    image: Shared,
    model: Tree,
    random: fastrand::Rng,
    longest: usize,
}

impl Trial {
    fn pick(&mut self, wanted: impl Fn(&Option<Vec<u8>>) -> bool) -> Option<String> {
        let paths: Vec<&String> =
            self.model.iter().filter(|(_, c)| wanted(c)).map(|(p, _)| p).collect();
        self.random.choice(paths).cloned()
    }

    fn new_path(&mut self) -> Option<String> {
        let dir = match self.pick(Option::is_none) {
            Some(dir) if self.random.u8(..4) > 0 => dir,
            _ => String::new(),
        };
        let path = format!("{dir}/{}", self.random.choice(NAMES)?);
        (!self.model.contains_key(&path) && path.len() < 60).then_some(path)
    }

    fn content(&mut self) -> Vec<u8> {
        let len = self.random.usize(..=self.longest >> self.random.clone().usize(..6));
        noise(self.random.u64(..), if self.random.bool() { len } else { len / 512 * 512 })
    }

    fn apply(&mut self, edit: Edit) -> Result<()> {
        let before = format::open(&self.image, &self.options)?;
        self.image = Arc::new(flatten(
            edit::plan(&before, &self.image, &edit, self.headspace)?.after.as_ref(),
        ));
        Ok(())
    }

    /// Makes one edit of the volume and of `model`; `None` if there was nothing to make it on.
    fn step(&mut self, model: &mut Tree) -> Option<Result<()>> {
        Some(match self.random.u8(..10) {
            0 | 1 => {
                let path = self.new_path()?;
                model.insert(path.clone(), None);
                self.apply(Edit::MakeDirectory { path: path.as_bytes(), parents: false })
            }
            choice @ 2..6 => {
                let path = if choice == 2 { self.pick(Option::is_some) } else { self.new_path() }?;
                let content = self.content();
                model.insert(path.clone(), Some(content.clone()));
                self.apply(Edit::Put {
                    entries: &host_file(&content),
                    path: path.as_bytes(),
                    kind: None,
                })
            }
            6 => {
                let (path, content) = (self.pick(Option::is_some)?, self.content());
                model.get_mut(&path)?.as_mut()?.extend(&content);
                self.apply(Edit::Append {
                    content: Arc::new(Memory(content)),
                    path: path.as_bytes(),
                })
            }
            7 => {
                let (path, size) = (self.pick(Option::is_some)?, self.content().len());
                model.get_mut(&path)?.as_mut()?.resize(size, 0);
                self.apply(Edit::Resize { path: path.as_bytes(), size: size as u64 })
            }
            8 => {
                let path = self.pick(|_| true)?;
                model.retain(|other, _| !is_within(other, &path));
                self.apply(Edit::Remove { path: path.as_bytes(), recursive: true, kind: None })
            }
            _ => {
                let (from, to) = (self.pick(|_| true)?, self.new_path()?);
                let outcome =
                    self.apply(Edit::Move { from: from.as_bytes(), to: to.as_bytes(), kind: None });
                if is_within(&to, &from) {
                    assert_eq!(outcome.unwrap_err().kind(), ErrorKind::Refused);
                    return None;
                }
                let moved = |path: String| {
                    if is_within(&path, &from) { path.replacen(&from, &to, 1) } else { path }
                };
                *model =
                    std::mem::take(model).into_iter().map(|(path, c)| (moved(path), c)).collect();
                outcome
            }
        })
    }

    fn defragment(&mut self) -> Result<()> {
        let before = format::open(&self.image, &self.options)?;
        let plan = defrag::plan_in_batches_of(&before, &self.image, self.random.u64(1..20_000))?;
        self.image = Arc::new(flatten(plan.image.as_ref()));
        let after = format::open(&self.image, &self.options)?;
        assert!(plan.is_needless || after.volume.stats().fragmented == 0);
        assert_eq!(defrag::plan(&after, &self.image)?.bytes_to_move, 0);
        Ok(())
    }
}

/// The model's tree with each file as long as the format stores it.
fn as_stored(model: &Tree, found: &Tree) -> Tree {
    let padded = |(path, content): (&String, &Option<Vec<u8>>)| {
        let mut content = content.clone();
        if let (Some(ours), Some(Some(theirs))) = (&mut content, found.get(path)) {
            ours.resize(ours.len().max(theirs.len()), 0);
        }
        (path.clone(), content)
    };
    model.iter().map(padded).collect()
}

pub fn run(recipe: &Recipe) {
    let mut edits = 0;
    for seed in super::rounds(6) {
        let dffs = seed % 3 == 2 && recipe.format.starts_with("fat");
        let mut trial = Trial {
            options: Options { dffs, ..recipe.options() },
            headspace: if dffs { seed as u32 % 4 } else { 0 },
            image: recipe.empty(),
            model: Tree::new(),
            random: fastrand::Rng::with_seed(seed),
            longest: 40 * recipe.stride(),
        };
        for step in 0..120 {
            let mut model = trial.model.clone();
            let outcome =
                if step % 30 == 29 { Some(trial.defragment()) } else { trial.step(&mut model) };
            match outcome {
                None => continue,
                Some(Ok(())) => edits += 1,
                Some(Err(error)) => {
                    let is_limit = matches!(error.kind(), ErrorKind::NoRoom | ErrorKind::Refused);
                    assert!(
                        is_limit && !error.to_string().contains("own check"),
                        "seed {seed}, step {step}: {error}"
                    );
                    continue;
                }
            }
            let analysis = format::open(&trial.image, &trial.options).unwrap();
            let found = super::sample::tree_of(&analysis);
            assert!(
                analysis.findings.iter().all(|finding| finding.fix.is_none()),
                "seed {seed}, step {step}: {:?}",
                analysis.findings
            );
            let writer = analysis.writer().unwrap();
            trial.model =
                if writer.stored_size(1) == 1 { model } else { as_stored(&model, &found) };
            assert!(
                found == trial.model,
                "seed {seed}, step {step}: the volume differs from the model"
            );
        }
    }
    assert!(edits > 300, "only {edits} edits were made");
}
