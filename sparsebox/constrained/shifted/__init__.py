"""The method `shifted-interior` of Zhang 2023."""
