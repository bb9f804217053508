//! The state and the screen, driven by keys on a test terminal.

mod browsing;
mod conditions;
mod following;
mod looks;
mod rescue;
mod timeline;
mod writing;

use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, Receiver};

use crossterm::event::{Event as Input, KeyModifiers, MouseEvent, MouseEventKind};
use ratatui::backend::TestBackend;
use ratatui::prelude::*;

use super::app::{App, AppEvent, Subject};
use super::tab::Tab;
use super::{keys, screen};
use crate::format::disk::Selection;
use crate::job::image::Image;
use crate::model::NodeId;

const CROSS_LINKED: &str = "dufs/dir-growth-cross-link";
const FAT: &str = "fat/cross-link";
const FRAGMENTED: &str = "dufs/clean-fragmented";
const ORPHANED: &str = "dufs/rmdir-orphans";
const TRUNCATED: &str = "dufs/bake-truncated";
const CORPUS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/corpus");

fn packed(case: &str) -> PathBuf {
    Path::new(CORPUS).join(case).join("image.gz")
}

/// The name of every case.
fn corpus() -> Vec<String> {
    let inside = |directory: PathBuf| {
        std::fs::read_dir(directory).into_iter().flatten().map(|entry| entry.unwrap().path())
    };
    let cases =
        inside(CORPUS.into()).flat_map(inside).filter(|case| case.join("image.gz").exists());
    let mut names: Vec<String> =
        cases.map(|case| case.strip_prefix(CORPUS).unwrap().display().to_string()).collect();
    names.sort();
    assert!(!names.is_empty());
    names
}

fn unpacked(case: &str) -> Vec<u8> {
    let mut bytes = Vec::new();
    let file = std::fs::File::open(packed(case)).unwrap();
    std::io::copy(&mut flate2::read::GzDecoder::new(file), &mut bytes).unwrap();
    bytes
}

/// Someone at the keyboard, who waits for each job to end before the next key.
struct User {
    app: App,
    events: Receiver<AppEvent>,
    size: Size,
    has_colour: bool,
    directory: tempfile::TempDir,
}

impl User {
    fn opens(case: &str) -> Self {
        Self::opens_bytes(&unpacked(case), None)
    }

    fn opens_bytes(bytes: &[u8], at: Option<&str>) -> Self {
        let mut user = Self::starts(bytes, at);
        user.waits();
        user
    }

    /// Does not wait for the check.
    fn starts(bytes: &[u8], at: Option<&str>) -> Self {
        Self::starts_on(bytes, at, |path| Ok(Subject::Image(Image::open(path, None)?.into())))
    }

    /// `subject` gets the path of the image.
    fn starts_on(
        bytes: &[u8],
        at: Option<&str>,
        subject: impl FnOnce(&Path) -> crate::error::Result<Subject> + Send + 'static,
    ) -> Self {
        // A name of fixed length keeps the wrapping of paths the same in every run.
        let directory =
            tempfile::Builder::new().prefix("tui").rand_bytes(8).tempdir_in("/tmp").unwrap();
        let path = directory.path().join("card.img");
        std::fs::write(&path, bytes).unwrap();
        let (sender, events) = mpsc::channel();
        let open = {
            let path = path.clone();
            move || subject(&path)
        };
        let app = App::new(sender, &path, open, Selection::default(), at.map(Into::into));
        Self { app, events, size: Size::new(80, 24), has_colour: true, directory }
    }

    fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    fn image(&self) -> Vec<u8> {
        std::fs::read(self.path("card.img")).unwrap()
    }

    fn waits(&mut self) -> &mut Self {
        while self.app.worker.job().is_some() {
            self.app.handle(self.events.recv().unwrap());
        }
        self.buffer();
        self
    }

    /// Presses keys, named as in the binding table, without waiting for what they start.
    fn hurries(&mut self, keys: &str) -> &mut Self {
        for key in keys.split_whitespace() {
            self.app.handle(AppEvent::Input(Input::Key(keys::named(key))));
        }
        self
    }

    fn presses(&mut self, keys: &str) -> &mut Self {
        for key in keys.split_whitespace() {
            self.hurries(key).waits();
        }
        self
    }

    /// Opens a prompt with `key`, and answers it.
    fn enters(&mut self, key: &str, text: &str) -> &mut Self {
        self.presses(key).app.handle(AppEvent::Input(Input::Paste(text.into())));
        self.presses("Enter")
    }

    fn points(&mut self, kind: MouseEventKind, at: Position) -> &mut Self {
        let mouse = MouseEvent { kind, column: at.x, row: at.y, modifiers: KeyModifiers::NONE };
        self.app.handle(AppEvent::Input(Input::Mouse(mouse)));
        self.waits()
    }

    fn buffer(&mut self) -> Buffer {
        let mut terminal =
            Terminal::new(TestBackend::new(self.size.width, self.size.height)).unwrap();
        terminal.draw(|frame| screen::draw(&mut self.app, frame, self.has_colour)).unwrap();
        terminal.backend().buffer().clone()
    }

    fn screen(&mut self) -> String {
        let buffer = self.buffer();
        let row = |row: Rect| {
            row.positions().map(|at| buffer[at].symbol()).collect::<String>().trim_end().to_string()
        };
        let text = buffer.area.rows().map(row).collect::<Vec<_>>().join("\n");
        text.replace(self.directory.path().to_str().unwrap(), "/the/image/place")
    }

    #[track_caller]
    fn sees(&mut self, text: &str) -> &mut Self {
        let screen = self.screen();
        assert!(screen.contains(text), "no {text:?} in:\n{screen}");
        self
    }

    #[track_caller]
    fn misses(&mut self, text: &str) -> &mut Self {
        let screen = self.screen();
        assert!(!screen.contains(text), "{text:?} is in:\n{screen}");
        self
    }

    #[track_caller]
    fn finds(&mut self, text: &str) -> Position {
        let screen = self.sees(text).screen();
        let found = screen
            .lines()
            .zip(0..)
            .find_map(|(row, y)| Some((row[..row.find(text)?].chars().count(), y)));
        found.map(|(x, y)| Position::new(x as u16, y)).unwrap()
    }

    /// The text of the cells below the tabs that have `modifier`.
    fn marked(&mut self, modifier: Modifier) -> String {
        let buffer = self.buffer();
        let cells = buffer.content.iter().skip(self.size.width.into());
        cells.filter(|cell| cell.modifier.contains(modifier)).map(|cell| cell.symbol()).collect()
    }

    fn selected_path(&mut self) -> String {
        let browser = self.app.shown().unwrap();
        browser.document.volume().shown(browser.place().node.unwrap())
    }

    fn tab(&mut self) -> Tab {
        self.app.shown().unwrap().tab
    }

    /// Each file's path and content.
    fn files(&mut self) -> Vec<(String, Vec<u8>)> {
        let document = &self.app.shown().unwrap().document;
        let nodes = document.walk(NodeId::ROOT).map(|(id, _)| id);
        let read = |id| {
            let mut content = vec![0; document.len_of(Some(id)) as usize];
            document.read(Some(id), 0, &mut content);
            (document.volume().shown(id), content)
        };
        nodes.filter(|&id| !document.volume()[id].is_dir()).map(read).collect()
    }

    fn offset(&mut self) -> u64 {
        self.app.shown().unwrap().place().offset.unwrap()
    }
}
