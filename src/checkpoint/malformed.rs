//! Bytes that pass their hash and still break a rule of their format.

use super::chunk::{self, Chunk};
use super::index::{self, PageBuilder};
use super::manifest::Layer;
use super::{Catalog, Head, Manifest, ManifestRef};
use crate::Generation;
use crate::bytes::{DecodeError, Decoded, Put};
use crate::env::{Knob, Knobs};
use crate::signals::Lane;

fn reason<T: std::fmt::Debug>(result: Decoded<T>) -> String {
    result.unwrap_err().to_string()
}

/// One entry of entity 1 with no score, and with these older buckets.
fn with_buckets(buckets: &[(u8, u8)]) -> Decoded<Chunk> {
    let mut bytes = vec![1, 1, 0, 1, 2, 0, 0, 8, 9, 1, 1, buckets.len() as u8];
    bytes.extend(buckets.iter().flat_map(|&(slot, count)| [slot, count]));
    chunk::decode(&bytes, 1)
}

#[test]
fn buckets_are_in_order_in_range_and_not_empty() {
    assert!(with_buckets(&[(1, 1), (59, 1), (61, 1), (227, 1)]).is_ok());
    for buckets in
        [&[(0, 1)][..], &[(60, 1)], &[(228, 1)], &[(5, 0)], &[(5, 1), (5, 1)], &[(6, 1), (5, 1)]]
    {
        assert!(reason(with_buckets(buckets)).contains("buckets"), "{buckets:?}");
    }
}

#[test]
fn an_entry_has_a_known_shape_signal_and_entity() {
    let entry = |entity, signal, shape| chunk::decode(&[1, 1, 0, 1, entity, signal, 0, shape], 2);
    assert!(entry(2, 1, 0).is_ok());
    assert!(reason(entry(0, 1, 0)).contains("entity 0"));
    assert!(reason(entry(2, 2, 0)).contains("schema lacks"));
    assert!(reason(entry(2, 1, 16)).contains("shape"));
    assert!(reason(chunk::decode(&[1, 4, 0, 0], 1)).contains("unknown kind"));
    assert_eq!(chunk::decode(&[3, 1, 0, 0], 1), Err(DecodeError::Newer(3)));
}

#[test]
fn no_length_is_believed_beyond_the_bytes() {
    assert!(reason(chunk::decode(&[1, 1, 0, 2, 2, 0, 0, 0], 1)).contains("more entries than"));
    let compressed = |claimed: u64, body: &[u8]| {
        let mut bytes = vec![1, 3, 1];
        bytes.put_varint(claimed);
        bytes.extend(lz4_flex::block::compress(body));
        chunk::decode(&bytes, 1)
    };
    assert_eq!(compressed(1, &[0]), Ok(Chunk::Ids(Vec::new())));
    assert!(reason(compressed(2, &[0])).contains("does not decompress"));
    assert!(reason(compressed(1 << 40, &[0])).contains("too well compressed"));
}

#[test]
fn a_body_is_compressed_only_where_that_pays() {
    let is_compressed = |ids: Vec<u128>| {
        let bytes =
            chunk::compress(chunk::encode_ids(&ids), Knobs::USUAL.get(Knob::CompressedChunkBytes));
        assert!(bytes.len() <= 5 + 16 * ids.len());
        assert_eq!(chunk::decode(&bytes, 0), Ok(Chunk::Ids(ids)));
        bytes[2] == 1
    };
    let noise = |n: u128| {
        u128::from_le_bytes(*blake3::hash(&n.to_le_bytes()).as_bytes().first_chunk().unwrap())
    };
    assert!(is_compressed((0..32).collect()));
    assert!(!is_compressed((0..31).collect()));
    assert!(!is_compressed((0..1000).map(noise).collect()));
    assert!(!is_compressed((0..1000).map(noise).chain([0, 0, 0, 0, 0]).collect()));
    assert!(!is_compressed(vec![0; 1000]));
}

#[test]
fn a_catalog_names_no_generation_that_it_has_yet_to_give_out() {
    let mut catalog = Catalog::new(Default::default(), 10);
    let manifest = ManifestRef { generation: catalog.next_generation, hash: [0; 32] };
    catalog.heads[1] = Some(Head { manifest, position: Default::default() });
    assert!(reason(Catalog::decode(&catalog.encode())).contains("from the future"));
    catalog.take_generation();
    assert_eq!(Catalog::decode(&catalog.encode()), Ok(catalog));
}

#[test]
fn a_manifest_has_a_base_and_its_hash_covers_every_byte() {
    let mut manifest = Manifest {
        generation: Generation::new(3),
        lane: Lane::B,
        position: Default::default(),
        entries: 0,
        events: 0,
        schema: Default::default(),
        bookmark: vec![7],
        ids: None,
        layers: Vec::new(),
    };
    assert!(reason(Manifest::decode(&manifest.encode().0)).contains("no base"));
    manifest.layers.push(Layer { cut: Default::default(), chunks: Vec::new() });
    let (bytes, hash) = manifest.encode();
    assert_eq!(Manifest::decode(&bytes), Ok((manifest, hash)));
    for index in 0..bytes.len() {
        let mut changed = bytes.clone();
        changed[index] ^= 1;
        assert!(reason(Manifest::decode(&changed)).contains("BLAKE3"));
    }
}

#[test]
fn a_name_needs_version_2_and_is_no_id() {
    let removal = |version, name: &[u8]| {
        let bytes = [&[version, 2, 0, 1, 0, name.len() as u8], name, &[0]].concat();
        chunk::decode(&bytes, 1)
    };
    assert!(matches!(removal(2, b"07"), Ok(Chunk::Removed(list)) if list.names.len() == 1));
    assert!(reason(removal(1, b"07")).contains("entity 0"));
    assert!(reason(removal(2, b"7")).contains("valid name"));
    assert!(reason(removal(2, b"")).contains("valid name"));
    assert!(reason(removal(2, b"\xff")).contains("UTF-8"));
}

#[test]
fn an_index_page_names_only_chunks_of_its_layer() {
    let mut page = PageBuilder::default();
    page.add(4, 7);
    let bytes = page.finish(b"key");
    let chunks = |key, chunks| index::decode(key, &bytes, chunks).map(|runs| runs[0].chunk);
    assert_eq!(chunks(b"key", 5), Ok(4));
    assert!(reason(chunks(b"key", 4)).contains("do not fit"));
    assert!(reason(chunks(b"KEY", 5)).contains("BLAKE3"));
}
