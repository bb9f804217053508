//! The values of `create`'s `--part` and `--size`.

use std::ffi::OsString;
use std::path::PathBuf;

use crate::format;
use crate::sys::name;
use crate::text;
use crate::ui::report::with_flags;
use crate::write::plan::create::VolumeSize;

/// One partition of a new disk. It has either a format or an image.
#[derive(Debug, Clone, Default)]
pub struct PartSpec {
    pub format: Option<&'static str>,
    pub image: Option<PathBuf>,
    pub size: Option<VolumeSize>,
    pub label: Option<String>,
    pub from: Option<PathBuf>,
    pub cluster: Option<u64>,
    pub serial: Option<u32>,
    pub dialect: Option<String>,
    pub kind: Option<String>,
    pub name: Option<String>,
    pub bootable: bool,
}

pub fn parse_volume_size(typed: &str) -> Result<VolumeSize, String> {
    if typed == "auto" {
        Ok(VolumeSize::Auto)
    } else {
        text::parse_size(typed).map(VolumeSize::Bytes)
    }
}

/// A serial number as `info` and blkid print it, or as mkfs.fat takes it.
pub fn parse_serial(typed: &str) -> Result<u32, &'static str> {
    u32::from_str_radix(&typed.trim_start_matches("0x").replacen('-', "", 1), 16)
        .map_err(|_| "a serial number has up to eight hexadecimal digits, such as 1234-ABCD")
}

/// The parts between commas. As in QEMU's options, two commas stand for one in a value.
fn settings(mut rest: &[u8]) -> Vec<Vec<u8>> {
    let (mut settings, mut current) = (Vec::new(), Vec::new());
    while let [byte, after @ ..] = rest {
        rest = after;
        if *byte != b',' {
            current.push(*byte);
        } else if let [b',', after @ ..] = rest {
            current.push(b',');
            rest = after;
        } else {
            settings.push(std::mem::take(&mut current));
        }
    }
    settings.extend((!current.is_empty()).then_some(current));
    settings
}

impl PartSpec {
    pub fn parse(typed: OsString) -> Result<Self, String> {
        let (mut spec, mut keys) = (Self::default(), Vec::new());
        for setting in settings(typed.as_encoded_bytes()) {
            let mut halves = setting.splitn(2, |&byte| byte == b'=');
            let key = text::escape(halves.next().unwrap_or_default());
            if keys.contains(&key) {
                return Err(format!("{key} is given twice; each partition needs its own --part"));
            }
            spec.set(&key, halves.next())?;
            keys.push(key);
        }
        let is_for_new_volume =
            |key: &&String| !["image", "size", "type", "name", "bootable"].contains(&key.as_str());
        match (&spec.image, spec.format, keys.iter().find(is_for_new_volume)) {
            (Some(_), _, Some(key)) => {
                Err(format!("an image is copied as it is, so leave out {key}="))
            }
            (None, None, _) => {
                Err("it needs format= or image=, such as format=fat32,size=64M".into())
            }
            (None, _, _) if spec.size.is_none() => {
                Err("it needs a size, such as size=64M or size=auto".into())
            }
            _ => Ok(spec),
        }
    }

    fn set(&mut self, key: &str, value: Option<&[u8]>) -> Result<(), String> {
        let bytes = || {
            value.filter(|it| !it.is_empty()).ok_or_else(|| format!("{key} needs a value, after ="))
        };
        let path = || bytes().map(|bytes| PathBuf::from(&name::from_bytes(bytes)));
        let word =
            || String::from_utf8(bytes()?.to_vec()).map_err(|_| format!("the {key} is not UTF-8"));
        match key {
            "format" => {
                let typed = text::escape(bytes()?).to_ascii_lowercase();
                let known = format::names().find(|&name| name == typed);
                self.format = Some(known.ok_or_else(|| with_flags(&format::not_a_format(&typed)))?);
            }
            "image" => self.image = Some(path()?),
            "size" => self.size = Some(parse_volume_size(&word()?)?),
            "label" => self.label = Some(word()?),
            "from" => self.from = Some(path()?),
            "cluster" => self.cluster = Some(text::parse_size(&word()?)?),
            "serial" => self.serial = Some(parse_serial(&word()?)?),
            "dialect" => self.dialect = Some(word()?),
            "type" => self.kind = Some(word()?),
            "name" => self.name = Some(word()?),
            "bootable" if value.is_none() => self.bootable = true,
            "bootable" => return Err("bootable takes no value".into()),
            _ => {
                return Err(format!(
                    "'{key}' is none of format, size, label, from, cluster, serial, dialect, \
                     image, type, name and bootable"
                ));
            }
        }
        Ok(())
    }
}
