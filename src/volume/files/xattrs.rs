//! Extended attributes, among them the three that steer cmfs.

use super::types::XattrMode;
use crate::layout::cut::Layout;
use crate::layout::extents::Extents;
use crate::meta::inode::{Inode, ROOT};
use crate::meta::record::Record;
use crate::text::printable;
use crate::units::{Ino, Rate};
use crate::volume::limits::{
    MAX_COPIES, MAX_XATTR_BYTES, MAX_XATTR_LIST, MAX_XATTR_NAME, MAX_XATTR_VALUE, MAX_XATTRS,
};
use crate::volume::{Engine, Error, Result};

const OURS: &[u8] = b"user.cmfs.";
const RATE: &[u8] = b"user.cmfs.rate";
pub(super) const COPIES: &[u8] = b"user.cmfs.copies";
const LAYOUT: &[u8] = b"user.cmfs.layout";

fn text(value: &[u8]) -> String {
    String::from_utf8_lossy(value).trim_matches(|c: char| c.is_whitespace() || c == '\0').to_owned()
}

fn parse_rate(value: &[u8]) -> Result<Rate> {
    text(value).parse().map_err(|error| Error::Invalid(format!("user.cmfs.rate: {error}")))
}

fn parse_layout(value: &[u8]) -> Result<Layout> {
    let named = [Layout::Fixed, Layout::ConstantTime]
        .into_iter()
        .find(|layout| layout.name().eq_ignore_ascii_case(&text(value)));
    named.ok_or_else(|| {
        Error::Invalid(format!("user.cmfs.layout: \"{}\" is no layout; use fixed or ctl", printable(value)))
    })
}

pub(super) fn own_rate(inode: &Inode) -> Option<Rate> {
    parse_rate(inode.xattr(RATE)?).ok()
}

impl Engine {
    /// The rate set on `ino` or on the nearest directory above it.
    pub(in crate::volume) fn declared_rate(&self, ino: Ino) -> Option<Rate> {
        self.tree.lineage(ino).find_map(|(_, inode)| own_rate(inode))
    }

    pub fn get_xattr(&self, ino: Ino, name: &[u8]) -> Result<Vec<u8>> {
        self.inode(ino)?.xattr(name).map(<[u8]>::to_vec).ok_or(Error::NoAttribute)
    }

    pub fn list_xattrs(&self, ino: Ino) -> Result<Vec<Vec<u8>>> {
        Ok(self.inode(ino)?.all_xattrs().map(|(name, _)| name.to_vec()).collect())
    }

    pub fn set_xattr(&mut self, ino: Ino, name: &[u8], value: &[u8], mode: XattrMode) -> Result<()> {
        self.check_writable()?;
        let inode = self.inode(ino)?;
        let others = inode.all_xattrs().filter(|(known, _)| *known != name).chain([(name, value)]);
        let (count, names, values) = others
            .fold((0, 0, 0), |(n, names, values), (k, v)| (n + 1, names + k.len() + 1, values + v.len()));
        match (mode, inode.xattr(name)) {
            (XattrMode::Create, Some(_)) => return Err(Error::Exists),
            (XattrMode::Replace, None) => return Err(Error::NoAttribute),
            _ if name.len() > MAX_XATTR_NAME || value.len() > MAX_XATTR_VALUE => {
                return Err(Error::AttributeTooLarge);
            }
            _ if count > MAX_XATTRS || names > MAX_XATTR_LIST || names + values > MAX_XATTR_BYTES => {
                return Err(Error::NoSpace);
            }
            _ if !name.starts_with(OURS) => self.check_room_for_metadata()?,
            _ => self
                .steer(ino, name, value)
                .inspect_err(|error| log::warn!("{}: {error}", self.name_of(ino)))?,
        }
        self.record(Record::Xattr { ino, name: name.into(), value: Some(value.into()) });
        self.touch(ino, |_| {});
        self.check_recorded()
    }

    pub fn remove_xattr(&mut self, ino: Ino, name: &[u8]) -> Result<()> {
        self.check_writable()?;
        let inode = self.inode(ino)?;
        inode.xattr(name).ok_or(Error::NoAttribute)?;
        let parent = self.tree.get(inode.parent).filter(|_| ino != ROOT);
        match name {
            COPIES => self.set_copies(ino, self.inherited_copies(ino))?,
            LAYOUT => self.set_layout(ino, parent.map(|parent| parent.attributes.layout).unwrap_or_default()),
            _ => {}
        }
        self.record(Record::Xattr { ino, name: name.into(), value: None });
        self.touch(ino, |_| {});
        self.check_recorded()
    }

    fn steer(&mut self, ino: Ino, name: &[u8], value: &[u8]) -> Result<()> {
        let most = self.pool.each_member().count().min(usize::from(MAX_COPIES)) as u8;
        match name {
            _ if value.len() > MAX_XATTR_NAME => Err(Error::AttributeTooLarge),
            RATE => parse_rate(value).map(drop),
            LAYOUT => parse_layout(value).map(|layout| self.set_layout(ino, layout)),
            COPIES => match text(value).parse() {
                Ok(copies) if (1..=most).contains(&copies) => self.set_copies(ino, copies),
                _ => Err(Error::Invalid(format!(
                    "user.cmfs.copies: this pool cannot keep \"{}\"; choose 1 to {most}",
                    printable(value)
                ))),
            },
            _ => Err(Error::Invalid(format!(
                "{} is unknown; use user.cmfs.rate, .copies or .layout",
                printable(name)
            ))),
        }
    }

    /// `top` and what lies below it, in order, but for branches with a setting of their own.
    pub(super) fn governed(&self, top: Ino, setting: &[u8]) -> Vec<Ino> {
        self.tree.descendants(top, |inode| inode.xattr(setting).is_none())
    }

    fn set_layout(&mut self, top: Ino, layout: Layout) {
        let mut changed = self.governed(top, LAYOUT);
        changed.retain(|&ino| self.tree.get(ino).is_some_and(|inode| inode.attributes.layout != layout));
        for ino in changed {
            self.amend(ino, |attributes| attributes.layout = layout);
            if self.tree.extents(ino).map_or(0, Extents::count) > 0 {
                self.restripe_soon(ino);
            }
        }
    }
}
