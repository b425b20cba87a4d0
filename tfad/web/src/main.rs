fn main() -> std::process::ExitCode {
    tfa_web::start::main()
}
