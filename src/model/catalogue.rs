//! Every finding code, with its severity and explanation. Codes are stable.

/// How much a finding matters, worst first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, serde::Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Severity {
    /// The volume is damaged.
    Error,
    /// The volume is sound, but some software will misread it.
    Warning,
    /// Worth knowing, and harmless.
    Note,
}

impl Severity {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Error => "error",
            Self::Warning => "warning",
            Self::Note => "note",
        }
    }
}

pub struct Explanation {
    pub meaning: &'static str,
    pub cause: &'static str,
    pub fix: &'static str,
}

macro_rules! catalogue {
    ($($variant:ident $name:literal $severity:ident $meaning:literal $cause:literal $fix:literal;)*) => {
        #[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
        pub enum Code { $($variant),* }

        impl Code {
            pub const ALL: &[Code] = &[$(Self::$variant),*];

            pub fn name(self) -> &'static str {
                match self { $(Self::$variant => $name),* }
            }

            pub fn severity(self) -> Severity {
                match self { $(Self::$variant => Severity::$severity),* }
            }

            pub fn explanation(self) -> Explanation {
                match self {
                    $(Self::$variant => Explanation { meaning: $meaning, cause: $cause, fix: $fix }),*
                }
            }
        }
    };
}

impl Code {
    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.iter().copied().find(|code| code.name() == name)
    }

    /// The fix removes something that another system may need, or invents a table, so it is never made unattended.
    pub fn needs_consent(self) -> bool {
        matches!(self, Self::EntryUnknown | Self::PartitionTableLost)
    }

    /// The volume was read as if this fix had been made, so no other fix is right without it.
    pub fn is_foundation(self) -> bool {
        matches!(
            self,
            Self::GeometryWrong
                | Self::ImageTruncated
                | Self::TableCopiesDiffer
                | Self::SectorsDestroyed
                | Self::LogPending
                | Self::StreamBroken
        )
    }
}

catalogue! {
    JobUnfinished "job-unfinished" Error
        "A repair, undo, edit or defragmentation was interrupted. The volume is shown as it will be when that job is finished."
        "The program was killed, the power failed, or a write failed."
        "Run `dufs-fsck --repair` to finish the job from its journal, or `--undo` to take a repair back. Until then, do not use the volume or delete the journal.";
    SectorUnreadable "sector-unreadable" Error
        "Some sectors could not be read. They are treated as zeros, which may cause other findings."
        "A failing card or disk, or a bad cable or card reader."
        "The device cannot be repaired in place. Copy it with ddrescue and repair the copy, or use `--repair --output NEW`.";
    SectorsDestroyed "sectors-destroyed" Error
        "Whole sectors of a table, a directory or a header were zeroed, erased or overwritten. The check ignores what they hold now."
        "Flash memory that lost an erase block, a power cut during a write, or a write to the wrong place."
        "Rebuild them from the rest of the volume. The report names each file that needed a guess or is missing data.";
    SearchCutShort "search-cut-short" Warning
        "A search for lost data reached its limit before it had looked everywhere. The volume may hold more than the report shows."
        "A very large damaged area, or thousands of entries or links that lead to the same clusters."
        "None. Before a repair, copy the files out with `dufs-inspect rescue`. A repair that frees space which was not searched counts it as lost data.";
    PartitionTableDamaged "partition-table-damaged" Warning
        "Part of the partition table is damaged: a GPT copy has a wrong checksum, or the list of logical partitions loops or points outside the disk."
        "An overwritten sector, or an image that was truncated or resized."
        "Restore a GPT from its other copy, with its protective MBR. In an MBR, correct the signature or a boot flag, or end a loop. A backup GPT that belongs past the end of the image is left missing.";
    PartitionTableLost "partition-table-lost" Error
        "The partition table is gone, empty or unusable, but a search found volumes. Other software sees an empty disk."
        "The start of the disk was overwritten, or a new, empty table was written."
        "Write a table that lists the volumes, each with the length that its own header gives. No volume is changed. If two layouts are possible, both are shown and neither is written. --preen never makes this fix.";
    PartitionTooShort "partition-too-short" Error
        "A partition ends before the volume in it does, and the room behind it is free. Other software will refuse the volume, or fail to read its last files."
        "The partition was made smaller and the volume was not, or the table was typed in again with a wrong length."
        "Lengthen the partition. The volume is not changed.";
    PartitionEmpty "partition-empty" Warning
        "A partition's type promises a FAT, exFAT or NTFS volume, but there is none. If it is a boot partition, the disk will not boot."
        "It was wiped or never formatted, or the step that should have filled it failed."
        "None. If it held files that you want, run `dufs-inspect rescue`. Otherwise format it with `dufs-edit create --partition N`.";
    PartitionMisplaced "partition-misplaced" Warning
        "A partition overlaps another, runs past the end of the image, or is shorter than the volume in it and cannot grow."
        "An incomplete copy of the disk, or a mistake in the partition table."
        "None. Copy the whole disk again, or correct the table with sfdisk.";
    SignatureWrong "signature-wrong" Error
        "The signature that identifies the format is wrong. Other software will refuse the volume."
        "An overwritten header, or a faulty formatter."
        "Write the correct signature.";
    GeometryWrong "geometry-wrong" Error
        "The sizes or counts in the header do not match each other or the rest of the volume."
        "An overwritten header, or a formatter that miscounted."
        "Write the values that the backup, the tables, the directories and the size of the image confirm. All other fixes depend on this one.";
    GeometryGuessed "geometry-guessed" Note
        "The header is lost, and some of its values had to be guessed."
        "An overwritten boot sector on a volume with few files and no directories, or with a layout that fits two sector sizes."
        "Check the files with `dufs-inspect` first. `--repair` writes the guessed values; `--preen` writes nothing.";
    VersionUnknown "version-unknown" Error
        "The volume has an unknown version number. It is read as the known version, and never changed."
        "An overwritten field that has no backup, or a system with its own extensions."
        "None. Copy the files out with `dufs-inspect extract`, or use the system that wrote it.";
    BootMarkMissing "boot-mark-missing" Warning
        "The boot sector has no valid jump instruction, or does not end in 55 AA. Linux mounts such a volume; FatFs and some firmware do not."
        "A faulty formatter, wipefs, or an overwritten byte."
        "Write the missing bytes. Bytes that may be boot code or a checksum, as on Atari, MSX and PC-98 disks, are left alone.";
    BackupDiffers "backup-differs" Error
        "The backup boot sector differs from the main one."
        "A tool that updated only one copy, or an overwritten sector."
        "Copy the correct one over the other.";
    ImageTruncated "image-truncated" Error
        "The image or partition is shorter than the volume in it."
        "An interrupted copy, or a DUFS volume that was baked (shrunk) with a wrong free count."
        "Extend an image file with zeros. Files in the missing part keep their size and read as zeros there. In a partition, shrink the volume if its end is unused.";
    VolumeDirty "volume-dirty" Error
        "The volume is marked as still in use, or as having had an I/O error."
        "It was removed or lost power without being unmounted."
        "Clear the mark.";
    VolumeUnusual "volume-unusual" Note
        "The layout is valid, but some systems will not accept it."
        "A formatter was given unusual options."
        "None.";
    VariantUnknown "variant-unknown" Error
        "The volume seems to be an unknown variant of its format. It may well be healthy, and the other findings may be wrong."
        "A changed kernel or formatter, as in many xv6 course projects."
        "None, and nothing else is repaired. `dufs-inspect extract` copies the files out; check the ones that the report names.";
    LabelInvalid "label-invalid" Error
        "The volume label is invalid, or its entry is damaged or in the wrong place."
        "An overwritten field, or a faulty formatter."
        "Restore it from its copy, or correct the entry. A valid label is never erased.";
    LogPending "log-pending" Error
        "The log holds a committed transaction that was not yet written to its blocks. The volume is checked as it will be after the log is replayed."
        "A crash between the commit and the end of the transaction."
        "Replay the log, as the kernel would at boot.";
    LogDamaged "log-damaged" Error
        "The log header has an invalid count or block number."
        "An overwritten header block."
        "Empty the log without replaying it.";
    ReservedEntryWrong "reserved-entry-wrong" Error
        "A reserved table entry or bitmap bit has the wrong value."
        "An overwritten table, or a driver that indexes it wrongly."
        "Write the correct value.";
    TableCopiesDiffer "table-copies-differ" Error
        "The copies of the allocation table differ."
        "A power cut between the writes of two copies, or a bad sector in one."
        "Merge them entry by entry, keeping the links that match the file sizes, and write the result to every copy.";
    FreeCountWrong "free-count-wrong" Error
        "The count of free clusters in the header does not match the table."
        "A crash before the count was written. The DUFS library also miscounts when it overwrites or deletes a file."
        "Recalculate the count.";
    HintWrong "hint-wrong" Error
        "The hint for the next free cluster or record points at one that is in use or does not exist. The DUFS library would write there without checking."
        "A crash before the hint was written, or the library's own defragmentation."
        "Point it at a free one.";
    SummaryStale "summary-stale" Note
        "FAT32's FSInfo sector has a wrong signature, free count or hint. No file is affected: these values are only a cache."
        "A system that does not keep the sector up to date, or a power cut."
        "Rewrite it.";
    FreeEntryMalformed "free-entry-malformed" Error
        "A free cluster's table entry still has a back-pointer or an owner."
        "A crash while a chain was being freed, or an overwritten table."
        "Clear the entry.";
    FreeSpaceDirty "free-space-dirty" Warning
        "Free DUFS clusters hold data. A new directory would read that data as its entries. Only a repair looks at free clusters."
        "A crash between writing a cluster and linking it. The data may be a file's only copy."
        "Save the data as files in lost+found.";
    BitmapMarksFree "bitmap-marks-free" Error
        "Blocks or inodes that are in use are marked free, so the next write may overwrite them."
        "A bitmap write that was lost, or a driver that frees too much."
        "Mark them as used.";
    BitmapMarksUsed "bitmap-marks-used" Error
        "Blocks or inodes are marked as used, but no file owns them."
        "A write of the bitmap or of an inode that was lost."
        "Save any data in lost+found (FOUND.000 on FAT and exFAT), and free the rest.";
    ChainLinkInvalid "chain-link-invalid" Error
        "A pointer to a file's first or next cluster or block points outside the data area, or at data that is not this file's."
        "An overwritten field."
        "Reconnect the lost part of the file. If none is found, the file ends there; a file with block addresses keeps its size and reads as zeros in the gap.";
    ChainReachesFree "chain-reaches-free" Error
        "A file's chain of clusters starts at, or leads to, a cluster that is marked free."
        "A power cut before the table was written, or a zeroed part of the table."
        "Reconnect the lost part of the file, or allocate the cluster again. Using the clusters after it is a guess, and the report says so.";
    ChainReachesBad "chain-reaches-bad" Error
        "A file's chain of clusters leads to a cluster that is marked bad."
        "A surface scan marked the cluster without moving the file."
        "Keep the mark, and end the file before it. The part after it is saved in FOUND.000.";
    ChainLoop "chain-loop" Error
        "A file's chain of clusters loops, so it never ends."
        "An overwritten link."
        "Reconnect the lost part of the file, or end the chain where it loops.";
    ChainCrossLinked "chain-cross-linked" Error
        "Two files or directories use the same clusters or blocks. Writing to one would change the other."
        "An overwritten link, or a driver that allocated space that was in use."
        "The real owner keeps them. The other file gets its own lost part back if that is found, and otherwise a copy.";
    ChainTooShort "chain-too-short" Error
        "A file has fewer clusters or blocks than its size needs."
        "A link that was overwritten with an end mark, or a wrong size. The DUFS library adds the old size to the new one when it overwrites a file."
        "Reconnect the lost part of the file, or reduce the size to the data that is there.";
    ChainTooLong "chain-too-long" Error
        "A file or directory has more clusters or blocks than it needs."
        "A power cut after the data was written but before the size was updated."
        "Free the extra clusters if they are empty. If they hold data, keep it in the file (DUFS) or in lost+found (FOUND.000 on FAT and exFAT).";
    ChainBackLinkWrong "chain-back-link-wrong" Error
        "A cluster's previous-cluster or owner field does not match the chain that it is in."
        "A crash between the three writes of a table entry, or an overwritten field."
        "Correct both fields from the chain.";
    ChainLost "chain-lost" Error
        "Clusters are marked as used, but belong to no file or directory."
        "A crash while a file was being created or deleted, or an overwritten directory."
        "Save each chain that holds data as a file in lost+found (FOUND.000 on FAT and exFAT), with an extension that fits its content. Free chains that hold only zeros.";
    ChainFragmented "chain-fragmented" Error
        "With `--dffs`: a file or directory is fragmented, so firmware that expects it to be contiguous reads the wrong data. As plain FAT the volume is healthy."
        "It was written by a system that does not follow the DFFS rule."
        "Make it contiguous. Other files are moved if no free area is large enough.";
    HeadroomReserved "headroom-reserved" Note
        "With `--dffs`: a file has more clusters than its size needs. Plain FAT checkers report this and free them."
        "The firmware reserved room for the file to grow into."
        "None. The reserved clusters are kept, also when the file is moved.";
    DirectoryFragmented "directory-fragmented" Warning
        "A DUFS directory is fragmented. The format allows this, but the library reads such a directory wrongly."
        "The directory grew when the next cluster was already in use."
        "Make it contiguous.";
    DirectoryListWrong "directory-list-wrong" Error
        "A directory's count, size or entries do not match its contents."
        "A crash during a create, move or delete, or an overwritten directory."
        "Rebuild the directory from the remaining entries and records.";
    DirectoryLinkedTwice "directory-linked-twice" Error
        "More than one entry points at the same directory, which may form a cycle."
        "An overwritten entry, or an interrupted move."
        "Keep the entry that matches the directory's parent link. Point the other at the lost directory that belongs there, or remove it.";
    DirectoryEndsEarly "directory-ends-early" Error
        "There are entries after the end-of-directory mark. Some systems see them and some do not."
        "A zeroed entry or sector."
        "Fill the gap with deleted entries.";
    DirectoryCycle "directory-cycle" Error
        "Directories are each other's parents, so none of them can be reached from the root."
        "A directory was moved into one of its own subdirectories."
        "Break the cycle, and move the directories to lost+found.";
    DotEntryWrong "dot-entry-wrong" Error
        "A directory's `.` or `..` entry is missing, in the wrong place, or points at the wrong directory."
        "A move that did not update it, or a faulty driver."
        "Rewrite both, moving any entries that are in the way.";
    RootWrong "root-wrong" Error
        "The root directory's record or inode is missing or has wrong values."
        "An overwritten record."
        "Rewrite it. The files in it are kept.";
    PlaceWrong "place-wrong" Error
        "A record's parent or slot field does not match the directory that lists it."
        "A crash during a move or delete, or an overwritten field."
        "Correct both fields from the directory.";
    Orphaned "orphaned" Error
        "A file or directory still exists, but is in no directory that can be reached from the root."
        "Its directory was deleted or overwritten, or the system crashed before its entry was written."
        "Put it back in its parent directory if that is known, and otherwise in lost+found (FOUND.000 on FAT and exFAT).";
    EntryDangling "entry-dangling" Error
        "An entry or record points at a file that was freed or never completely created."
        "A crash during a create or delete, or an overwritten inode."
        "Remove the entry.";
    KindWrong "kind-wrong" Error
        "An entry's type is unknown, or does not match its content."
        "An overwritten type field or attribute."
        "Set the type that matches the content. The content is not changed.";
    FieldWrong "field-wrong" Error
        "A field has an invalid value, such as a size on a directory. The correct value is known."
        "An overwritten field, or a faulty driver."
        "Write the correct value.";
    LinkCountWrong "link-count-wrong" Error
        "An inode's link count does not match the number of entries that point at it."
        "A write of the inode or of a directory that was lost."
        "Recalculate the count.";
    NameInvalid "name-invalid" Error
        "A name is empty, too long, or has a character that the format does not allow."
        "An overwritten entry, an interrupted rename, or a driver that does not check names."
        "Replace the invalid characters, and make the name unique.";
    NameDuplicate "name-duplicate" Error
        "Two entries in one directory have the same name, so only the first can be opened."
        "Two writers at once, or a driver that does not check names."
        "Rename the second one, keeping its extension.";
    LongNameBroken "long-name-broken" Error
        "The entries of a FAT long name are incomplete, out of order, or belong to no file."
        "A system without long names changed the directory, or a write was interrupted."
        "Delete those entries. The file keeps its data and its short name.";
    ChecksumWrong "checksum-wrong" Error
        "An exFAT boot region, entry set or up-case table has a wrong checksum. Drivers refuse the volume or hide the file."
        "A flipped bit, an overwritten field, or an interrupted write."
        "Restore the values that match the checksum, or use the backup or the standard table. Otherwise recalculate the checksum; the report names the file if its name, size or clusters cannot be confirmed.";
    EntrySetBroken "entry-set-broken" Error
        "The entries that describe an exFAT file are incomplete, miscounted or out of order."
        "A power cut between two sectors of a directory, or an overwritten entry."
        "Rebuild the set from the remaining entries. A file whose name is lost is named after its first cluster.";
    NameHashWrong "name-hash-wrong" Error
        "An exFAT name has a wrong hash, so the file is listed but cannot be opened."
        "A driver that does not use the volume's up-case table."
        "Recalculate the hash.";
    SystemFileWrong "system-file-wrong" Error
        "The entry or the chain of exFAT's allocation bitmap or up-case table is missing or wrong."
        "An overwritten root directory or FAT, or a faulty formatter."
        "Look for it at the start of the cluster heap, and rewrite its entry and chain. If it is not found, create a new one.";
    SystemFileFragmented "system-file-fragmented" Warning
        "exFAT's allocation bitmap or up-case table is fragmented. The format allows this, but many drivers then read it wrongly."
        "A tool that rebuilt or enlarged it."
        "Make it contiguous.";
    FieldUnusual "field-unusual" Warning
        "An exFAT field has a value that the specification does not allow, but Linux accepts. No file is affected."
        "A camera or a driver that writes it this way."
        "Write the usual value.";
    EntryUnknown "entry-unknown" Error
        "An exFAT directory has an entry of an unknown type that is marked as critical, with a correct checksum. Drivers that do not know the type must not use the file, and may refuse the directory."
        "A device with its own extension of exFAT."
        "Remove the unknown entry. The device that wrote it may need it, so `--preen` leaves it alone.";
    DirectoryJunk "directory-junk" Warning
        "There is old data after a directory's end mark. It would show up as entries when the directory grows."
        "A formatter or a camera that clears only part of a cluster."
        "Overwrite it with zeros.";
    TimeInvalid "time-invalid" Note
        "An entry has a date or time that does not exist."
        "A device with no clock, or an overwritten field."
        "None.";
    StreamBroken "stream-broken" Error
        "The list of records is truncated, or contains bytes that are not a record."
        "An interrupted save, or a lost page."
        "Keep every record that can be read, and save any other data in lost+found.";
    ParentMissing "parent-missing" Error
        "A record's path names a directory that has no record of its own."
        "The directory's record was lost."
        "Create a record for the directory.";
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn codes_are_unique_kebab_case_and_explained() {
        for &code in Code::ALL {
            assert_eq!(Code::named(code.name()), Some(code));
            assert!(code.name().bytes().all(|b| b.is_ascii_lowercase() || b == b'-'));
            let Explanation { meaning, cause, fix } = code.explanation();
            assert!([meaning, cause, fix].iter().all(|text| text.ends_with('.')), "{code:?}");
        }
    }
}
