use edify::hash_tree::HashTree;

use crate::support::available;
use crate::veritysetup::{self, BLOCK, SALT, random_blocks};

#[test]
fn trees_match_veritysetup() {
    if !available(&["veritysetup"]) {
        return;
    }
    for (algorithm, blocks) in [
        ("sha1", 129),
        ("sha256", 2),
        ("sha256", 128),
        ("sha256", 129),
        ("sha384", 65),
        ("sha512", 64 * 64 + 1),
    ] {
        let data = random_blocks(blocks);
        let mut expected = veritysetup::format(&data, algorithm);
        let padded = expected.root.len().next_power_of_two();
        expected.root.resize(padded, 0);

        let tree = HashTree::new(algorithm, SALT.into()).unwrap();
        let mut builder = tree.builder();
        data.chunks(7 * BLOCK).for_each(|part| builder.add(part));
        let built = builder.finish();
        assert_eq!(built.root, expected.root, "{algorithm} over {blocks}");
        assert!(built.tree == expected.tree, "{algorithm} over {blocks}");
        let tree_blocks = (built.tree.len() / BLOCK) as u64;
        assert_eq!(tree.tree_blocks(blocks as u64), tree_blocks);
    }
}

/// The digest is from `b2sum -l 256`, since not every veritysetup has the algorithm.
#[test]
fn blake2b_hashes_the_salt_and_then_the_block() {
    let tree = HashTree::new("BLAKE2b-256", b"salt".into()).unwrap();
    assert_eq!(
        hex::encode(tree.entries(&[0; BLOCK])),
        "248ef0aa376db96d24b8e2d8b98afa912574663d177f98644d3842079db3f764"
    );
}

/// Here Android's builder differs from veritysetup, which makes no tree at all.
#[test]
fn one_block_of_data_still_has_a_level() {
    let tree = HashTree::new("sha256", SALT.into()).unwrap();
    let mut builder = tree.builder();
    builder.add(&[7; BLOCK]);
    let built = builder.finish();
    assert_eq!((built.tree.len(), tree.tree_blocks(1)), (BLOCK, 1));
    assert_eq!(built.tree[..32], tree.entries(&[7; BLOCK]));
    assert_eq!(built.root, tree.entries(&built.tree));
}

#[test]
fn bad_parameters_are_named() {
    let error = |name, salt| HashTree::new(name, vec![0; salt]).unwrap_err().to_string();
    assert_eq!(
        error("md5", 0),
        "unknown hash algorithm md5; expected sha1, sha256, sha384, sha512 or blake2b-256"
    );
    assert_eq!(
        error("sha1", 5000),
        "the salt has 5000 bytes, more than the limit of 4096"
    );
}
