//! What `diskutil list -plist` prints on macOS, and what follows from it.

use std::path::PathBuf;

use serde::Deserialize;

#[derive(Deserialize)]
pub struct DiskList {
    #[serde(rename = "AllDisksAndPartitions")]
    disks: Vec<Disk>,
}

/// A whole disk, a partition, or an APFS container or volume.
#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Disk {
    device_identifier: String,
    #[serde(default)]
    mount_point: PathBuf,
    #[serde(default)]
    partitions: Vec<Disk>,
    #[serde(default, rename = "APFSVolumes")]
    volumes: Vec<Disk>,
    /// The partitions that hold a container, which is listed as a disk of its own.
    #[serde(default, rename = "APFSPhysicalStores")]
    stores: Vec<Disk>,
}

/// Whether two devices share sectors: `disk4` and `disk4s1` do, `disk4s1` and `disk4s10` do not.
fn overlap(one: &str, other: &str) -> bool {
    let holds = |outer: &str, inner: &str| {
        inner.strip_prefix(outer).is_some_and(|rest| rest.is_empty() || rest.starts_with('s'))
    };
    holds(one, other) || holds(other, one)
}

impl DiskList {
    /// Where any part of the device is mounted. `None` if the list does not have the device.
    pub fn mounts_of(&self, device: &str) -> Option<Vec<PathBuf>> {
        let (mut mounts, mut is_listed) = (Vec::new(), false);
        for disk in &self.disks {
            let is_held = disk.stores.iter().any(|it| overlap(&it.device_identifier, device));
            for part in [disk].into_iter().chain(&disk.partitions).chain(&disk.volumes) {
                is_listed |= part.device_identifier == device;
                let is_mounted = !part.mount_point.as_os_str().is_empty();
                if is_mounted && (is_held || overlap(&part.device_identifier, device)) {
                    mounts.push(part.mount_point.clone());
                }
            }
        }
        is_listed.then_some(mounts)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mount_is_found_through_partitions_and_containers() {
        let list = serde_json::json!({"AllDisksAndPartitions": [
            {"DeviceIdentifier": "disk4", "Size": 9, "Partitions": [
                {"DeviceIdentifier": "disk4s1"},
                {"DeviceIdentifier": "disk4s2"},
                {"DeviceIdentifier": "disk4s10", "MountPoint": "/Volumes/CARD"},
            ]},
            {"DeviceIdentifier": "disk5", "APFSPhysicalStores": [{"DeviceIdentifier": "disk4s2"}],
             "APFSVolumes": [{"DeviceIdentifier": "disk5s1", "MountPoint": "/Volumes/Data"}]},
            {"DeviceIdentifier": "disk40", "MountPoint": "/Volumes/FLOPPY"},
        ]});
        let list: DiskList = serde_json::from_value(list).unwrap();
        for (device, due) in [
            ("disk4", &["/Volumes/CARD", "/Volumes/Data"][..]),
            ("disk4s1", &[]),
            ("disk4s2", &["/Volumes/Data"]),
            ("disk40", &["/Volumes/FLOPPY"]),
        ] {
            assert_eq!(list.mounts_of(device), Some(due.iter().map(PathBuf::from).collect()));
        }
        assert_eq!(list.mounts_of("disk9"), None);
    }
}
