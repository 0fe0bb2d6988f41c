"""Small trees, and how close their beliefs come to the whole graph's."""
