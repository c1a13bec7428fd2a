/// Whether this process runs on AWS-LC's FIPS module, by the library's own word.
pub fn has_fips_module() -> bool {
    aws_lc_rs::try_fips_mode().is_ok()
}
