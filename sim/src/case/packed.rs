//! A directory in a compressed stream, as what it does not share with a *base*.
//!
//! It is one line of JSON, a [`Listing`], and then the bytes of the pages that the listing names, in
//! its order. A base is a file of its own: the line `brownout-exec-base 1`, and a gzip stream with a
//! directory that has no base. It is named for the BLAKE3 hash of its listing's line.

use std::collections::HashMap;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::sync::Arc;

use brownout_model::data::{FileData, PAGE_BYTES, Page, Store};
use brownout_model::text::shown;
use brownout_model::tree::{Tree, TreeEntry, TreeNode};
use flate2::Compression;
use flate2::bufread::GzDecoder;
use flate2::write::GzEncoder;
use serde::{Deserialize, Serialize};

const BASE_MAGIC: &str = "brownout-exec-base 1\n";
const ID_DIGITS: usize = 24;

#[derive(Serialize, Deserialize)]
struct Listing {
    /// The id of the base, if it has one.
    base: Option<String>,
    items: Vec<Item>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Item {
    /// The base's entries from this index on, up to that one.
    Same(usize, usize),
    Entry(TreeEntry),
    File {
        /// It has the file's length, and no bytes.
        entry: TreeEntry,
        /// The index of the base's file that has the pages which are not listed.
        like: Option<usize>,
        /// The number of each page, and how many of its bytes follow. The rest of it is zeros.
        pages: Vec<(u64, usize)>,
        /// [`FileData::digest`], in hexadecimal.
        digest: String,
    },
}

/// A directory that is ready to be written.
pub(crate) struct Packed<'a> {
    entries: Vec<&'a TreeEntry>,
    line: Vec<u8>,
    pages: Vec<&'a Page>,
}

impl<'a> Packed<'a> {
    pub fn new(tree: &'a Tree, base: Option<&Packed>) -> Self {
        let known = base.map_or(&[][..], |base| &base.entries);
        let by_path: HashMap<_, _> = known.iter().map(|entry| &entry.path.0).zip(0..).collect();
        let first_page = |entry: &TreeEntry| Some(data_of(entry)?.pages().next()?.hash);
        let by_start: HashMap<_, _> =
            known.iter().zip(0..).filter_map(|(it, at)| Some((first_page(it)?, at))).collect();
        let (mut items, mut pages) = (Vec::new(), Vec::new());
        for entry in tree.iter() {
            let namesake: Option<usize> = by_path.get(&entry.path.0).copied();
            if let Some(at) = namesake.filter(|&at| is_same(known[at], entry)) {
                match items.last_mut() {
                    Some(Item::Same(_, end)) if *end == at => *end += 1,
                    _ => items.push(Item::Same(at, at + 1)),
                }
                continue;
            }
            let Some(data) = data_of(entry) else {
                items.push(Item::Entry(entry.clone()));
                continue;
            };
            let moved = first_page(entry).and_then(|hash| by_start.get(&hash).copied());
            let differing = |like: Option<usize>| {
                let like = like.and_then(|at| data_of(known[at])).cloned().unwrap_or_default();
                like.resized(data.len()).differing_pages(data)
            };
            let likes = [namesake.filter(|&at| data_of(known[at]).is_some()), moved];
            let ways = likes.into_iter().flatten().map(|at| (Some(at), differing(Some(at))));
            let (like, numbers) =
                ways.min_by_key(|way| way.1.len()).unwrap_or_else(|| (None, differing(None)));
            pages.extend(numbers.iter().filter_map(|&number| data.page(number)));
            let used = |number| (number, data.page(number).map_or(0, Page::used));
            let pages = numbers.into_iter().map(used).collect();
            items.push(Item::File { entry: hollow(entry), like, pages, digest: digest_of(data) });
        }
        let listing = Listing { base: base.map(Packed::id), items };
        let mut line = serde_json::to_vec(&listing).expect("a listing is plain data");
        line.push(b'\n');
        Self { entries: tree.iter().collect(), line, pages }
    }

    fn id(&self) -> String {
        id_of(&self.line)
    }

    /// The name of its file, if it is written as a base.
    pub fn base_name(&self) -> String {
        base_name(&self.id())
    }

    pub fn write_as_base(&self, mut out: impl Write) -> io::Result<()> {
        out.write_all(BASE_MAGIC.as_bytes())?;
        self.write_after(&[], out)
    }

    /// Writes a gzip stream of `first` and the directory.
    pub fn write_after(&self, first: &[u8], out: impl Write) -> io::Result<()> {
        let mut stream = GzEncoder::new(out, Compression::fast());
        stream.write_all(first).and_then(|()| stream.write_all(&self.line))?;
        self.pages.iter().try_for_each(|page| stream.write_all(&page.bytes()?))?;
        stream.finish()?.flush()
    }
}

/// Where the reader of a directory finds its base, and keeps its bytes.
#[derive(Clone, Copy)]
pub(crate) struct Unpacker<'a> {
    /// It is given the name of the base's file.
    pub open_base: &'a dyn Fn(&str) -> io::Result<Box<dyn BufRead>>,
    /// With none, they stay in memory.
    pub store: Option<&'a Arc<dyn Store>>,
}

impl Unpacker<'_> {
    /// For a case that stands alone.
    pub const IN_MEMORY: Unpacker<'static> =
        Unpacker { open_base: &|_| Err(io::ErrorKind::NotFound.into()), store: None };

    /// Reads what [`Packed::write_after`] wrote, where that began with one line.
    pub fn read_after_line(self, input: impl BufRead) -> Result<(Vec<u8>, Tree), String> {
        let mut stream = BufReader::new(GzDecoder::new(input));
        let first = line(&mut stream)?;
        let listing = parse(&line(&mut stream)?)?;
        let base = listing.base.as_deref().map(|id| self.base(id)).transpose()?;
        Ok((first, self.entries(listing, &base.unwrap_or_default(), stream)?.into()))
    }

    fn base(self, id: &str) -> Result<Vec<TreeEntry>, String> {
        if id.len() != ID_DIGITS || !id.bytes().all(|byte| byte.is_ascii_hexdigit()) {
            return Err("the id of its base is malformed".to_owned());
        }
        let name = base_name(id);
        let mut input = (self.open_base)(&name).map_err(|error| {
            format!("it needs the file {name}, which was saved beside it: {error}")
        })?;
        let mut read = || {
            let mut magic = [0; BASE_MAGIC.len()];
            if input.read_exact(&mut magic).is_err() || magic != BASE_MAGIC.as_bytes() {
                return Err("it is not a base of version 1".to_owned());
            }
            let mut stream = BufReader::new(GzDecoder::new(&mut input));
            match line(&mut stream)? {
                line if id_of(&line) == id => self.entries(parse(&line)?, &[], stream),
                _ => Err("it holds another directory than its name says".to_owned()),
            }
        };
        read().map_err(|reason| format!("its base {name} cannot be read: {reason}"))
    }

    fn entries(
        self,
        listing: Listing,
        base: &[TreeEntry],
        mut stream: impl Read,
    ) -> Result<Vec<TreeEntry>, String> {
        let (mut entries, mut unused) = (Vec::new(), base.len());
        for item in listing.items {
            match item {
                Item::Same(start, end) => {
                    let same = base.get(start..end).filter(|same| same.len() <= unused);
                    let same = same.ok_or("it lists entries that its base does not have")?;
                    unused -= same.len();
                    entries.extend_from_slice(same);
                }
                Item::Entry(entry) => entries.push(entry),
                Item::File { mut entry, like, pages, digest } => {
                    let wrong =
                        |what: &str| format!("the file \"{}\" {what}", shown(&entry.path.0));
                    let len = data_of(&entry).ok_or_else(|| wrong("has no length"))?.len();
                    let is_inside = |&(number, used): &(u64, usize)| {
                        number < len.div_ceil(PAGE_BYTES)
                            && used as u64 <= PAGE_BYTES.min(len - number * PAGE_BYTES)
                    };
                    if !pages.is_sorted_by(|a, b| a.0 < b.0) || !pages.iter().all(is_inside) {
                        return Err(wrong("has pages that overlap or lie past its end"));
                    }
                    let pages = pages.into_iter().map(|page| self.page(page, &mut stream));
                    let pages = pages.collect::<io::Result<Vec<_>>>().map_err(damaged)?;
                    let data = match like.map(|at| base.get(at).and_then(data_of)) {
                        None => FileData::new(len, pages),
                        Some(Some(like)) => like.resized(len).with(&pages),
                        Some(None) => return Err(wrong("is like no file of its base")),
                    };
                    if digest_of(&data) != digest {
                        return Err(wrong("does not match its digest"));
                    }
                    entry.content = TreeNode::File(data);
                    entries.push(entry);
                }
            }
        }
        // The stream's checksum is checked at its end.
        match stream.read(&mut [0]).map_err(damaged)? {
            0 => Ok(entries),
            _ => Err("it has bytes after its last page".to_owned()),
        }
    }

    fn page(self, (number, used): (u64, usize), stream: &mut impl Read) -> io::Result<Page> {
        let mut bytes = vec![0; used];
        stream.read_exact(&mut bytes)?;
        let stored = self.store.map(|store| Page::stored(number, &bytes, store)).transpose()?;
        Ok(stored.flatten().unwrap_or_else(|| Page::in_memory(number, bytes.into())))
    }
}

fn line(stream: &mut impl BufRead) -> Result<Vec<u8>, String> {
    let mut line = Vec::new();
    stream.read_until(b'\n', &mut line).map_err(damaged)?;
    Ok(line)
}

fn parse(line: &[u8]) -> Result<Listing, String> {
    serde_json::from_slice(line)
        .map_err(|error| format!("in its listing, {}", shown(error.to_string())))
}

fn damaged(error: io::Error) -> String {
    match error.kind() {
        io::ErrorKind::UnexpectedEof => "it is cut short".to_owned(),
        _ => shown(error.to_string()),
    }
}

fn id_of(line: &[u8]) -> String {
    blake3::hash(line).to_hex()[..ID_DIGITS].to_owned()
}

fn base_name(id: &str) -> String {
    format!("base-{id}.exec-base")
}

fn digest_of(data: &FileData) -> String {
    format!("{:032x}", data.digest())
}

fn data_of(entry: &TreeEntry) -> Option<&FileData> {
    match &entry.content {
        TreeNode::File(data) => Some(data),
        _ => None,
    }
}

fn hollow(entry: &TreeEntry) -> TreeEntry {
    let empty = data_of(entry).map(|data| TreeNode::File(FileData::new(data.len(), Vec::new())));
    TreeEntry { content: empty.unwrap_or_else(|| entry.content.clone()), ..entry.clone() }
}

fn is_same(one: &TreeEntry, other: &TreeEntry) -> bool {
    one == other && one.attributes.is_same(&other.attributes)
}

#[cfg(test)]
mod tests {
    use std::io::Cursor;

    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};
    use serde_json::json;

    use super::*;

    /// Files of a few pages, each of which holds one byte or none.
    fn tree() -> impl Strategy<Value = Tree> {
        let file = (0..3u64, prop::collection::vec(0..3u8, 0..4)).prop_map(|(tail, bytes)| {
            let pages = (0..).zip(&bytes).map(|(at, &byte)| Page::in_memory(at, vec![byte].into()));
            FileData::new(bytes.len() as u64 * PAGE_BYTES + tail, pages.collect())
        });
        let content =
            prop_oneof![1 => Just(TreeNode::Directory), 5 => file.prop_map(TreeNode::File)];
        prop::collection::btree_map("[a-d]", content, 0..5).prop_map(|entries| {
            let entry = |(path, content)| {
                let plain = json!({"path": path, "mode": 0o600, "content": "directory"});
                TreeEntry { content, ..serde_json::from_value(plain).unwrap() }
            };
            Vec::from_iter(entries.into_iter().map(entry)).into()
        })
    }

    fn unpack(case: &[u8], base: &[u8]) -> Result<Tree, String> {
        let open_base = |_: &str| Ok(Box::new(Cursor::new(base.to_vec())) as _);
        Unpacker { open_base: &open_base, store: None }.read_after_line(case).map(|read| read.1)
    }

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), cases: 64, ..Config::default() })]

        #[test]
        fn a_tree_comes_back_from_any_base_and_damage_is_refused(
            start in tree(), crashed in tree(), at: prop::sample::Index, byte in 1..=255u8,
        ) {
            let (base, mut files) = (Packed::new(&start, None), [Vec::new(), Vec::new()]);
            Packed::new(&crashed, Some(&base)).write_after(b"\n", &mut files[0]).unwrap();
            base.write_as_base(&mut files[1]).unwrap();
            prop_assert_eq!(unpack(&files[0], &files[1]), Ok(crashed.clone()));
            for file in 0..2 {
                let (mut flipped, mut cut) = (files.clone(), files.clone());
                *at.get_mut(&mut flipped[file]) ^= byte;
                // A gzip header has bytes that mean nothing.
                prop_assert!(unpack(&flipped[0], &flipped[1]).ok().is_none_or(|it| it == crashed));
                cut[file].truncate(at.index(files[file].len()));
                prop_assert!(unpack(&cut[0], &cut[1]).is_err());
            }
        }
    }

    #[test]
    fn a_listing_that_lies_is_refused() {
        let file = |len: u64, like, pages| {
            let content = json!({"file": {"len": len, "extents": []}});
            let entry = json!({"path": "f", "mode": 0, "content": content});
            json!({"items": [{"file": {"entry": entry, "like": like, "pages": pages, "digest": "0"}}]})
        };
        for (listing, reason) in [
            (json!({"base": "../../etc/passwd", "items": []}), "malformed"),
            (json!({"items": [{"same": [0, 1]}]}), "does not have"),
            (file(1, None, json!([[0, 2]])), "past its end"),
            (file(1, None, json!([[u64::MAX, 0]])), "past its end"),
            (file(1 << 20, None, json!([[1, 0], [1, 0]])), "overlap"),
            (file(1, Some(0), json!([])), "like no file"),
            (file(1, None, json!([[0, 1]])), "cut short"),
            (file(1, None, json!([])), "digest"),
        ] {
            let line = format!("{listing}\n").into_bytes();
            let mut bytes = Vec::new();
            let packed = Packed { entries: Vec::new(), line, pages: Vec::new() };
            packed.write_after(b"\n", &mut bytes).unwrap();
            let error = unpack(&bytes, &[]).unwrap_err();
            assert!(error.contains(reason), "{error}");
        }
    }
}
