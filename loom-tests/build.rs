//! Builds the library's source with loom's primitives, the reference model and replicas, without `RUSTFLAGS`.

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    println!(
        "cargo::rustc-check-cfg=cfg(feature, values(\"cli\", \"model\", \"nats\", \"replica\"))"
    );
    println!("cargo::rustc-cfg=feature=\"model\"");
    println!("cargo::rustc-cfg=feature=\"replica\"");
    println!("cargo::rustc-cfg=anabranch_loom");

    // See `tests/loom/harness/stacks.rs`. Elsewhere the tests are the same, and slower.
    println!("cargo::rustc-check-cfg=cfg(reuses_stacks)");
    let target = std::env::var("TARGET").unwrap_or_default();
    if ["x86_64-unknown-linux-gnu", "aarch64-unknown-linux-gnu"].contains(&target.as_str()) {
        println!("cargo::rustc-cfg=reuses_stacks");
        println!("cargo::rustc-link-arg-tests=-Wl,--wrap=mmap,--wrap=munmap");
    }
}
