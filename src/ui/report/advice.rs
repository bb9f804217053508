//! An error's hints in the words of the command line.

use crate::error::{Error, Hint, Setting};

/// The text of `error`, with each next step as the flag or command that takes it.
pub fn with_flags(error: &Error) -> String {
    error.worded(words)
}

/// For a volume that seems to have been formatted over files.
pub const FORMATTED_OVER: &str = "The volume is nearly empty, but its free space holds older files, as \
    after a quick format. If you want those, write nothing to it, and try `dufs-inspect rescue`.";

fn flag(setting: Setting) -> &'static str {
    match setting {
        Setting::Partition => "--partition",
        Setting::Offset => "--offset",
        Setting::Format => "--format",
        Setting::Journal => "--journal",
        Setting::Size => "--size",
        Setting::ClusterSize => "--cluster",
        Setting::Label => "--label",
        Setting::Dialect => "--dialect",
        Setting::Serial => "--serial",
        Setting::HiddenSectors => "--hidden-sectors",
        Setting::Kind => "--kind",
    }
}

fn words(hint: Hint) -> String {
    match hint {
        Hint::Give(Setting::Partition) => "choose one with --partition N".into(),
        Hint::Give(Setting::Format) => "name the format with --format".into(),
        Hint::Give(Setting::Journal) => "give --journal PATH".into(),
        Hint::Give(Setting::Kind) => "add --kind file or --kind dir".into(),
        Hint::Give(setting) => format!("give {}", flag(setting)),
        Hint::Omit(setting) => format!("leave out {}", flag(setting)),
        Hint::Change(Setting::Journal) => "name another place with --journal PATH".into(),
        Hint::Change(setting) => format!("give another {}", flag(setting)),
        Hint::Increase(setting) => format!("give a larger {}", flag(setting)),
        Hint::Decrease(setting) => format!("give a smaller {}", flag(setting)),
        Hint::OpenAt(offset) => format!("open it with --offset {offset}"),
        Hint::ForceFormat => "give --partition and --format".into(),
        Hint::WriteCopy => "have dufs-fsck write the result to a new file with --output NEW".into(),
        Hint::Repair => "run `dufs-fsck --repair` on it first".into(),
        Hint::FinishJob => "`dufs-fsck --repair` finishes the job".into(),
        Hint::Undo => "`dufs-fsck --undo` takes it back".into(),
        Hint::Defragment => "`dufs-fsck --defrag` packs them".into(),
        Hint::Unbake => "run `dufs-edit unbake` on it first".into(),
        Hint::Salvage => "add --salvage DIR to save the data to a host directory instead".into(),
        Hint::Rescue => "write nothing to it, and try `dufs-inspect rescue`".into(),
        Hint::Extract => "`dufs-inspect extract` can copy the files out".into(),
        Hint::ListDirectory => "`dufs-inspect ls` lists what is there".into(),
        Hint::ListRecords => "`dufs-inspect records` lists those that are".into(),
        Hint::Overwrite => "pass --overwrite".into(),
        Hint::Recurse => "add -r to include all that is in it".into(),
        Hint::IgnoreSizeLimit => "pass --no-size-limit to copy them all".into(),
        Hint::UseDffs => "add --dffs".into(),
        Hint::MakeParents => "add -p to make the parents too".into(),
    }
}
