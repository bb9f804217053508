//! The one table of key bindings. It drives dispatch, the footer and the help.

use crossterm::event::{KeyCode, KeyEvent, KeyModifiers};

use super::tab::Tab;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Motion {
    Up,
    Down,
    Left,
    Right,
    PageUp,
    PageDown,
    HalfUp,
    HalfDown,
    First,
    Last,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Direction {
    Forward,
    Backward,
}

impl Direction {
    pub fn vertical(self) -> Motion {
        if self == Self::Forward { Motion::Down } else { Motion::Up }
    }

    /// Each of `0..len` once, from the one next to `from` round to `from` itself.
    pub fn around(self, from: usize, len: usize) -> impl Iterator<Item = usize> {
        (1..=len).map(move |step| match self {
            Self::Forward => (from + step) % len,
            Self::Backward => (from + len - step) % len,
        })
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Command {
    Move(Motion),
    /// Scrolls the pane that has no cursor.
    Scroll(Direction),
    Open,
    GoBack,
    Escape,
    Show(Tab),
    Cycle(Direction),
    Search,
    SearchAgain(Direction),
    GoTo,
    /// To the next file that is not sound.
    NextAffected(Direction),
    Extract,
    Rescue,
    Read,
    ShowEntry,
    ShowFile,
    ExpandAll,
    SwitchScope,
    /// To the next field, or the next area of another kind.
    Skip(Direction),
    /// To the next structure.
    Leap(Direction),
    /// To the state after the next write.
    Step(Direction),
    /// To the next write that changes the findings.
    NextVerdict(Direction),
    /// To the next file or run of bytes that has changed.
    NextMark(Direction),
    Reload,
    SetField,
    SaveDoubtful,
    ZoomIn,
    ZoomOut,
    Repair,
    Defragment,
    Relocate,
    ShowDisk,
    Undo,
    Toggle,
    ToggleAll,
    KeepSafe,
    Preen,
    Preview,
    Write,
    Confirm,
    Help,
    Suspend,
    Interrupt,
    Quit,
}

/// Where a binding applies.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Scope {
    View(Tab),
    /// Any of the views, on the volume or on a preview of it.
    Browsing,
    /// The volume as it is, with no plan open.
    Original,
    Preview,
    /// Any of the views, on a timeline.
    Stepping,
    Repair,
    Defragment,
    Disk,
    Question,
    /// The help, or a message.
    Reading,
    Moving,
    Always,
}

impl Scope {
    pub fn title(self) -> &'static str {
        match self {
            Self::View(tab) => tab.title(),
            Self::Browsing => "Every view",
            Self::Original => "Changing the volume",
            Self::Preview => "Preview of a plan",
            Self::Stepping => "Every view of a timeline",
            Self::Repair => "Repair plan",
            Self::Defragment => "Defragmentation plan",
            Self::Disk => "Disk",
            Self::Question => "Questions",
            Self::Reading => "Help and messages",
            Self::Moving => "Moving",
            Self::Always => "Everywhere",
        }
    }
}

pub struct Binding {
    pub scope: Scope,
    /// Names as [`name`] gives them, with spaces between. The footer shows the first.
    pub keys: &'static str,
    pub command: Command,
    /// A word for the footer; empty to leave the key to the help.
    pub hint: &'static str,
    pub help: &'static str,
}

macro_rules! bindings {
    ($($scope:expr => { $($keys:literal $command:expr, $hint:literal, $help:literal;)* })*) => {
        pub const BINDINGS: &[Binding] = {
            use {Command::*, Direction::*, Motion::*};
            &[$($(Binding { scope: $scope, keys: $keys, command: $command, hint: $hint, help: $help },)*)*]
        };
    };
}

bindings! {
    Scope::View(Tab::Files) => {
        "Enter" Open, "open", "Open or close a directory; show a file's bytes";
        "v Space" Read, "read", "Read a text file";
        "e" ShowEntry, "entry", "Show the bytes of the record or directory entry";
        "*" ExpandAll, "", "Open everything below this directory";
        "c" Relocate, "", "Plan to defragment this file or directory";
    }
    Scope::View(Tab::Hex) => {
        "Enter" Open, "follow", "Follow the pointer under the cursor, or show its file";
        "f" SwitchScope, "file/image", "Switch between the whole image and the file at the cursor";
        "]" Skip(Forward), "field", "Next field";
        "[" Skip(Backward), "", "Previous field";
        "s" SetField, "set", "Set the field under the cursor; shows the findings and asks first";
        "}" Leap(Forward), "", "Next structure";
        "{" Leap(Backward), "", "Previous structure";
        "e" ShowEntry, "", "Go to the file's record or directory entry";
        "o" ShowFile, "", "Show the file at the cursor in Files";
    }
    Scope::View(Tab::Map) => {
        "Enter" Open, "bytes", "Show the bytes under the cursor";
        "+ =" ZoomIn, "zoom in", "Zoom in";
        "-" ZoomOut, "out", "Zoom out";
        "]" Skip(Forward), "", "Next area that is used differently";
        "[" Skip(Backward), "", "Previous area that is used differently";
        "o" ShowFile, "file", "Show the file at the cursor in Files";
    }
    Scope::View(Tab::Findings) => {
        "Enter" Open, "bytes", "Show the damaged bytes, or the file";
        "o" ShowFile, "file", "Jump to the file";
        "*" ExpandAll, "", "List all places with this problem; → does the same";
    }
    Scope::View(Tab::Volume) => {
        "Enter" Open, "open", "Open the partition, or show the bytes of the region";
    }
    Scope::View(Tab::Timeline) => {
        "Enter" Open, "bytes", "Show the first bytes that changed";
        "o" ShowFile, "", "Show the file that they belong to";
    }
    Scope::Stepping => {
        "." Step(Forward), "next write", "Go on to the state after the next write";
        "," Step(Backward), "previous", "Go back by one write";
        ">" NextVerdict(Forward), "findings change", "Next write that changes the findings";
        "<" NextVerdict(Backward), "", "Previous write that changes the findings";
    }
    Scope::Preview => {
        "Esc" Escape, "back to plan", "Return to the plan";
        "w" Write, "write", "Write the plan; asks first";
    }
    Scope::Original => {
        "r" Repair, "repair", "Plan a repair";
        "D" ShowDisk, "disk", "Show the whole disk and its partition table";
        "d" Defragment, "defrag", "Plan a defragmentation";
        "u" Undo, "undo", "Undo the last repair or set field; asks first";
        "Ctrl-r" Reload, "", "Read the image again; for a file, this happens by itself";
    }
    Scope::Browsing => {
        "1" Show(Tab::Files), "", "Files";
        "2" Show(Tab::Hex), "", "Hex";
        "3" Show(Tab::Map), "", "Map";
        "4" Show(Tab::Findings), "", "Findings";
        "5" Show(Tab::Volume), "", "Volume";
        "6" Show(Tab::Timeline), "", "Timeline: the writes of a log, or the last change";
        "Tab" Cycle(Forward), "", "Next view";
        "Shift-Tab" Cycle(Backward), "", "Previous view";
        "a" NextAffected(Forward), "affected", "Next file that the damage affects, worst first";
        "A" NextAffected(Backward), "", "Previous file that the damage affects";
        "m" NextMark(Forward), "changed", "Next changed file; in Hex and Map, the next changed bytes";
        "M" NextMark(Backward), "", "Previous changed file or bytes";
        "/" Search, "search", "Search for a name; in Hex for bytes, in Findings for words";
        "n" SearchAgain(Forward), "", "Next match";
        "N" SearchAgain(Backward), "", "Previous match";
        ":" GoTo, "go to", "Go to an offset, a cluster or a path";
        "x" Extract, "extract", "Copy the selected file or directory out of the image";
        "S" SaveDoubtful, "", "Save the list of guessed and incomplete files";
        "R" Rescue, "", "Search the whole card or disk for lost files; again: show the next result";
        "Backspace" GoBack, "back", "Go back; in Files, go to the parent directory";
    }
    Scope::Repair => {
        "Space" Toggle, "toggle", "Switch this fix on or off";
        "Enter b" Preview, "preview", "Browse the volume as it would be afterwards";
        "w" Write, "write", "Write the plan; asks first";
        "a" ToggleAll, "all", "Switch all fixes on, or all off";
        "s" KeepSafe, "safe", "Choose only the fixes marked safe";
        "p" Preen, "", "Like --preen: move uncertain data to /FOUND.000 or /lost+found";
        "S" SaveDoubtful, "", "Save the list of files that would be guessed or incomplete";
        "Esc Backspace" Escape, "back", "Leave without writing";
    }
    Scope::Defragment => {
        "w" Write, "write", "Start; asks first";
        "Enter b" Preview, "preview", "Browse the volume as it would be afterwards";
        "Esc Backspace" Escape, "back", "Leave without writing; once started, stop safely";
    }
    Scope::Disk => {
        "Enter" Open, "bytes", "Show the bytes of this part of the disk";
        "b" Preview, "before/after", "Show the disk as it is, or as the repair would leave it";
        "w" Write, "write", "Write the repair of the table; asks first";
        "Esc Backspace D" Escape, "back", "Leave without writing";
    }
    Scope::Question => {
        "y Y" Confirm, "yes", "Go ahead";
        "n N Esc" Escape, "no", "Leave everything as it is";
    }
    Scope::Reading => {
        "Esc Enter ? v q" Escape, "close", "Close";
        "Space" Move(PageDown), "", "A page down";
    }
    Scope::Moving => {
        "↑ k" Move(Up), "", "Up";
        "↓ j" Move(Down), "", "Down";
        "← h" Move(Left), "", "Left; close a directory, or fold a finding";
        "→ l" Move(Right), "", "Right; open a directory, or unfold a finding";
        "PgUp Ctrl-b" Move(PageUp), "", "A page up";
        "PgDn Ctrl-f" Move(PageDown), "", "A page down";
        "Ctrl-u" Move(HalfUp), "", "Half a page up";
        "Ctrl-d" Move(HalfDown), "", "Half a page down";
        "Home g" Move(First), "", "To the start";
        "End G" Move(Last), "", "To the end";
        "K" Scroll(Backward), "", "Scroll the details up";
        "J" Scroll(Forward), "", "Scroll the details down";
    }
    Scope::Always => {
        "? F1" Help, "help", "This help";
        "q" Quit, "quit", "Quit; a running write is stopped safely first";
        "Esc" Escape, "", "Stop the running job, or step back";
        "Ctrl-c" Interrupt, "", "Stop the running job, or quit";
        "Ctrl-z" Suspend, "", "Suspend";
    }
}

const NAMED: &[(KeyCode, &str)] = &[
    (KeyCode::Up, "↑"),
    (KeyCode::Down, "↓"),
    (KeyCode::Left, "←"),
    (KeyCode::Right, "→"),
    (KeyCode::PageUp, "PgUp"),
    (KeyCode::PageDown, "PgDn"),
    (KeyCode::Home, "Home"),
    (KeyCode::End, "End"),
    (KeyCode::Enter, "Enter"),
    (KeyCode::Backspace, "Backspace"),
    (KeyCode::Esc, "Esc"),
    (KeyCode::Tab, "Tab"),
    (KeyCode::BackTab, "Shift-Tab"),
    (KeyCode::Char(' '), "Space"),
    (KeyCode::F(1), "F1"),
];

/// What the table calls a key.
fn name(key: KeyEvent) -> Option<String> {
    // Windows reports AltGr, with which many keyboards type `\` or `[`, as Ctrl and Alt.
    let is_alt_gr = cfg!(windows) && key.modifiers.contains(KeyModifiers::ALT);
    let control = key.modifiers.contains(KeyModifiers::CONTROL) && !is_alt_gr;
    match (key.code, NAMED.iter().find(|(code, _)| *code == key.code)) {
        // Some terminals send these for Backspace and Enter.
        (KeyCode::Char('h'), _) if control => Some("Backspace".into()),
        (KeyCode::Char('j'), _) if control => Some("Enter".into()),
        (_, Some((_, name))) => Some((*name).into()),
        (KeyCode::Char(c), _) if control => Some(format!("Ctrl-{c}")),
        (KeyCode::Char(c), _) => Some(c.into()),
        _ => None,
    }
}

pub fn is_named(key: KeyEvent, wanted: &str) -> bool {
    name(key).is_some_and(|name| name == wanted)
}

/// The key that the table calls `name`.
#[cfg(test)]
pub fn named(name: &str) -> KeyEvent {
    let letter = KeyCode::Char(name.chars().last().unwrap());
    match NAMED.iter().find(|(_, known)| *known == name) {
        Some((code, _)) => (*code).into(),
        None if name.starts_with("Ctrl-") => KeyEvent::new(letter, KeyModifiers::CONTROL),
        None => letter.into(),
    }
}

/// The bindings of `scopes`, those of the first scope first.
pub fn within(scopes: &[Scope]) -> impl Iterator<Item = &'static Binding> + '_ {
    scopes.iter().flat_map(|&scope| BINDINGS.iter().filter(move |binding| binding.scope == scope))
}

pub fn command(scopes: &[Scope], key: KeyEvent) -> Option<Command> {
    let name = name(key)?;
    let binding = within(scopes).find(|binding| binding.keys.split(' ').any(|key| key == name))?;
    Some(binding.command)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_key_of_the_table_can_be_typed_and_means_one_thing_in_its_scope() {
        for binding in BINDINGS {
            for key in binding.keys.split(' ') {
                assert_eq!(name(named(key)).as_deref(), Some(key));
                assert_eq!(command(&[binding.scope], named(key)), Some(binding.command), "{key}");
            }
        }
    }
}
