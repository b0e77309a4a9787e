// An eighth of Simo's round bar, in mm. Its radius is 1.8 % smaller at the middle, z = 0.
radius = 6.413; half = 53.334 / 2;
For end In {0:1}
  r = radius * (0.982 + 0.018 * end); z = half * end; n = 20 * end;
  Point(n + 1) = {0, 0, z}; Point(n + 2) = {0.5 * r, 0, z}; Point(n + 3) = {0.42 * r, 0.42 * r, z};
  Point(n + 4) = {0, 0.5 * r, z}; Point(n + 5) = {r, 0, z};
  Point(n + 6) = {r / Sqrt(2), r / Sqrt(2), z}; Point(n + 7) = {0, r, z};
  Line(n + 1) = {n + 1, n + 2}; Line(n + 2) = {n + 2, n + 3}; Line(n + 3) = {n + 3, n + 4};
  Line(n + 4) = {n + 4, n + 1}; Line(n + 5) = {n + 2, n + 5}; Circle(n + 6) = {n + 5, n + 1, n + 6};
  Line(n + 7) = {n + 6, n + 3}; Circle(n + 8) = {n + 6, n + 1, n + 7}; Line(n + 9) = {n + 7, n + 4};
  Curve Loop(n + 1) = {n + 1, n + 2, n + 3, n + 4};
  Curve Loop(n + 2) = {n + 5, n + 6, n + 7, -(n + 2)};
  Curve Loop(n + 3) = {-(n + 7), n + 8, n + 9, -(n + 3)};
  For k In {1:3}
    Plane Surface(n + k) = {n + k};
  EndFor
EndFor
For k In {1:7}
  Line(40 + k) = {k, 20 + k};
EndFor
from[] = {1, 2, 3, 4, 2, 5, 6, 6, 7}; to[] = {2, 3, 4, 1, 5, 6, 3, 7, 4};
For k In {1:9}
  Curve Loop(40 + k) = {k, 40 + to[k - 1], -(20 + k), -(40 + from[k - 1])};
  Surface(40 + k) = {40 + k};
EndFor
Surface Loop(1) = {1, 21, 41:44}; Surface Loop(2) = {2, 22, 42, 45:47};
Surface Loop(3) = {3, 23, 43, 47:49};
Volume(1) = {1}; Volume(2) = {2}; Volume(3) = {3};
Transfinite Curve{1:9, 21:29} = 3; Transfinite Curve{41:47} = 13 Using Progression 1.25;
Transfinite Surface{:}; Recombine Surface{:}; Transfinite Volume{:};
Mesh.ElementOrder = 2;
Physical Volume("bar") = {1:3};
Physical Surface("middle") = {1:3}; Physical Surface("grip") = {21:23};
Physical Surface("x0") = {44, 49}; Physical Surface("y0") = {41, 45};
