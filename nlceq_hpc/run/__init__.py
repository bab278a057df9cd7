"""Take a job through a method, then measure and judge the result."""
