"""Gmsh's work, done in a child process.

Gmsh resets signal handlers, keeps options, macros and variables for the whole process, and may exit
or crash. In a child, none of that reaches the user's program or their own gmsh session. A job is a
function of gmsh and JSON data that returns arrays. Nothing in this folder starts MPI.
"""
