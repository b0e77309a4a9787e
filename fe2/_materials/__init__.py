"""The material interface and the constitutive laws."""
