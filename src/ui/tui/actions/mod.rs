//! The commands that reach beyond a view: they ask something, or start a job.

mod disk;
mod doubtful;
mod extract;
mod follow;
mod navigate;
mod plan;
mod rescue;
mod set;
mod step;
mod write;

use std::path::{Path, PathBuf};

pub use follow::Follower;
pub use rescue::open_or_search;

use super::app::App;
use crate::text;

impl App {
    /// Asks for a path on the host. Enter alone takes `usual`, and `~` is the home directory.
    fn ask_path(
        &mut self,
        label: &str,
        usual: PathBuf,
        then: impl FnOnce(&mut App, PathBuf) + 'static,
    ) {
        self.ask_for(label, &text::host_path(&usual), |app, typed| {
            let path = match (Path::new(typed).strip_prefix("~"), std::env::home_dir()) {
                _ if typed.is_empty() => usual,
                (Ok(rest), Some(home)) => home.join(rest),
                _ => typed.into(),
            };
            then(app, path);
        });
    }

    /// A name in the working directory for something made from the image: `card` + `suffix`.
    fn name_with(&self, suffix: &str) -> PathBuf {
        let document = self.document();
        let stem = document.as_ref().and_then(|document| document.opened.image.path.file_prefix());
        let mut name = stem.filter(|&stem| stem != "-").unwrap_or("image".as_ref()).to_owned();
        name.push(suffix);
        name.into()
    }
}
