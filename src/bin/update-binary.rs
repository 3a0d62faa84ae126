fn main() {
    println!("update-binary {}", edify::BUILD);
}
